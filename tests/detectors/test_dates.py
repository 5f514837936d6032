"""The dates of a change under the default rule: its onset, the view before, and later steps."""

import numpy as np
import pytest

from support.stands import calendar, day, detect, forest

SHAPE = (16, 20)
GAP = np.zeros(SHAPE, bool)
GAP[2:6, 3:8] = True


def stand(days, loss, **options):
    return forest(days, GAP * loss, shape=SHAPE, **options)


@pytest.mark.parametrize("last_clear", [110, 60, -30, -500])
def test_a_felling_lies_between_the_last_clear_view_and_the_onset(last_clear):
    days = calendar()
    found = detect(stand(days, days >= 115, hidden=GAP & (days > last_clear) & (days < 120)))
    assert set(day(found.onset_date)[GAP]) == {120}
    assert set(day(found.last_intact_date)[GAP]) == {last_clear}
    assert np.isnat(found.last_intact_date.values[~GAP]).all()
