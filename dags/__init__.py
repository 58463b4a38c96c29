"""Airflow wiring. Only `build_dags` is promised to stay; all else is internal."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from airflow.sdk import DAG

__all__ = ["build_dags"]


def build_dags() -> "dict[str, DAG]":
    """The DAGs of every site in DMATWIN_SITES, by id."""
    from dags.sites import listed_sites
    from dags.wiring import site_dags

    return {dag.dag_id: dag for site in listed_sites() for dag in site_dags(site)}
