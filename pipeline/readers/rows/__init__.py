"""From a table whose columns are known to its readings and its rejected rows."""
