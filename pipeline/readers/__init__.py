"""Reads files and databases as utilities export them. The user's view of the rules is in docs/input-files.md.

There are four ways in: `readings.read_readings` for a file of sensor samples or meter reads, `database.read_database`
for a query, `tables.read_table` for other tables such as an audit, and `register.read_register`.

A file of readings goes from bytes to rows in these steps, which `readings.py` calls in turn:

    bytes
      | formats/detect           unpacks the file, and picks the reader for its format
    Grid                         a table's cells, whose meaning is not yet known; a query's result joins here
      | columns/header           finds the header, and drops the titles above it
      | columns/date_columns     turns a column for each date into a row for each reading
      | columns/row_filter       keeps the rows that the source's `where` asks for
      | columns/layout           finds the columns of times, ids, values and quality flags
      | columns/roles            has their contents confirm or overrule their names
    Layout                       a Channel for each column of values
      | columns/time_columns     joins date, clock and zone, which notation/timestamps parses
      | notation/date_order      decides whether the day or the month comes first
      | notation/numbers         decides the decimal mark, and parses the values
      | rows/extract             keeps the readings, and gives each rejected row its reason
      | rows/cross_checks        compares what the file says with the source's settings
    Rows                         arrays of id, time, value and line
      | notation/clock_changes   turns local times into UTC
      | rows/subtotals           leaves out the rows for days or months that restate others
      | rows/temp_tables
    the DuckDB tables `readings` and `rejected`, which pipeline/ingest converts to the lake's units and stores

A file too large for memory takes the same steps a piece at a time (rows/long_tables), and its Rows wait on disk
(rows/pieces). A step that judges by a whole column must therefore get its evidence from the survey of the pieces.

Imports go one way: the ways in, `rows`, `columns`, then `formats` or `notation`, then `grid`, `words` and `size_caps`.
Where a file can be read in two ways, the step raises InputError with the line and the setting that decides it.

To add                          change
    a file format               a module in formats/ that gives a Grid, and its test of the first bytes in detect.py
    a name for a column         words.py; for the register, its synonyms in register.py
    a form of date or clock     the patterns in notation/timestamps.py
    an arrangement of columns   a function in columns/layout.py that gives a Layout, called from `find_layout`
    a reason to reject a row    `extract` in rows/extract.py
    a doubt about a whole file  a function in rows/cross_checks.py, called from `cross_check`
"""
