import numpy as np

from pipeline.daily import inputs
from pipeline.daily.inputs import Balancer
from tests.twin.losses.districts import Town
from twin.losses.daily import day_balance


def test_a_window_that_cannot_be_fitted_leaves_the_day_alone_and_says_so(monkeypatch):
    seen = Town(1, days=8, homes=20).seen()
    evidence, window = seen.evidence(7), seen.window(7)
    alone, fitted = day_balance(evidence), Balancer(evidence, window).final(None)
    assert fitted.real_losses_m3 != alone.real_losses_m3
    assert "weeks_not_fitted" not in fitted.notes

    monkeypatch.setattr(inputs, "estimate_over_weeks", lambda *_: np.linalg.cholesky(-np.eye(2)))
    balance = Balancer(evidence, window).final(None)
    assert balance.real_losses_m3 == alone.real_losses_m3
    assert balance.notes == [*alone.notes, "weeks_not_fitted"]
