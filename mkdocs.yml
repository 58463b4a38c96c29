site_name: dmatwin
site_description: Water balances, minimum night flow and a digital twin for district metered areas
site_dir: build/manual
use_directory_urls: false  # so that the pages also open from disk

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false  # web fonts would be fetched from another host
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight

plugins:
  - search

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

nav:
  - Start here:
      - What dmatwin does: index.md
      - Tutorial: tutorial.md
      - The web application: web.md
      - Setting a site up in a browser: web-setup.md
      - Starting a site: starting-a-site.md
      - Limitations: limitations.md
  - How to do each job:
      - Everyday jobs: everyday-jobs.md
      - When something changes: when-something-changes.md
      - Read files: input-files.md
      - Get units and times right: units-and-times.md
      - Build a model from GIS layers: gis.md
      - Read databases: databases.md
      - Send notifications: notifications.md
      - Write reports: reports.md
      - Choose what to measure next: what-to-measure.md
      - Close a period: closing.md
      - "Regulators' returns": returns.md
      - Audit from period totals: audit.md
      - Run what-if studies: studies.md
      - Plan shut-offs and rank outages: criticality.md
      - Run on a schedule: airflow.md
      - Serve a team: serving.md
      - Install and schedule on Windows: windows.md
      - Back up and upgrade: operations.md
  - Methods:
      - Validation: validation.md
      - Water balance: balance.md
      - Diagnoses: diagnoses.md
      - Intermittent supply: intermittent-supply.md
      - Alerts: alerts.md
      - Bursts the same day: same-day-bursts.md
      - Forecasts: forecast.md
      - Leak location: leak-location.md
      - Locating between two periods: locate.md
      - Outages and planned work: outages-and-work.md
      - Customer leaks: customer-leaks.md
      - Repairs and savings: repairs.md
      - The twin: twin.md
      - Reading and solving models: models.md
      - Calibration: calibration.md
      - Water age: water-age.md
      - Household demand: household-demand.md
  - Reference:
      - Glossary: glossary.md
      - Settings: settings.md
      - Data dictionary: tables.md
      - Python: python.md
      - Performance: performance.md
      - Architecture: architecture.md
