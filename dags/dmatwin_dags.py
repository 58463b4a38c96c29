"""Gives Airflow the DAGs of each site in DMATWIN_SITES. It also works as a copy in another DAG folder."""

from dags import build_dags

globals().update(build_dags())
