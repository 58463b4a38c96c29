"""Alerts, repairs and planned work: seeing them, and acting on them as `dmatwin alerts` and `dmatwin work` do.

An action looks at what the lake holds while it has the write lock, and adds only what is new. So a form that is sent
twice records once.
"""

from pipeline.web.routes.routing import action, view
from pipeline.web.views.act import alert_actions, alert_list, crew_page, repairs, work

ROUTES = [
    view("/alerts", alert_list.show),
    view("/alerts.csv", alert_list.download),
    view("/alert", crew_page.show),
    action("/alerts/acknowledge", alert_actions.acknowledge),
    action("/alerts/note", alert_actions.add_note),
    action("/alerts/field-state", alert_actions.report_field_state),
    action("/alerts/send-test", alert_actions.send_test),
    view("/repairs", repairs.show),
    action("/repairs/record", repairs.record),
    action("/repairs/undo", repairs.undo),
    view("/work", work.show),
    action("/work/record", work.record),
    action("/work/undo", work.undo),
]
