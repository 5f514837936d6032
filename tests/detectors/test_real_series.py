"""The default on real series, scored as the accuracy benchmark scores them."""

from functools import cache

import numpy as np
import pytest
from benchmarks import sites
from benchmarks.rivals import layers_of, ours

import canopywatch as cw
from canopywatch.core.layers import ChangeKind

pytestmark = pytest.mark.usefixtures("real_data")


def test_bolivia():
    site = sites.bolivia()
    found = site.judge(ours(site))
    assert found.flagged <= 0.006 and found.f1 >= 0.89 and found.views <= 3


@pytest.mark.parametrize("block", ["lowland_broadleaf", "highland_evergreen"])
def test_switzerland(block):
    site = sites.switzerland(block)
    found = site.judge(ours(site))
    assert found.flagged <= 0.005
    assert block.startswith("lowland") or found.found >= 0.8


@cache
def france_in_autumn(rule):
    """Return the layers of November 2018, and the changed pixels that are alerted in them."""
    site = sites.real_site("france")
    autumn = layers_of(site, until="2018-11-30", rule=rule)
    is_alerted = np.isin(autumn.status, (cw.Status.PROVISIONAL, cw.Status.CONFIRMED))
    return site, autumn, site.changed & is_alerted


LATE = pytest.mark.xfail(strict=True, reason="The default has alerted 41% by then.")


@pytest.mark.parametrize("rule", ["controlled", pytest.param("weighted", marks=LATE)])
def test_half_of_frances_dieback_is_alerted_by_november(rule):
    site, _, alerted = france_in_autumn(rule)
    assert alerted.sum() >= site.changed.sum() / 2


@pytest.mark.parametrize("rule", ["controlled", "weighted"])
def test_france_is_dying_first_and_cleared_later(rule):
    site, autumn, alerted = france_in_autumn(rule)
    last = layers_of(site, rule=rule)
    assert np.mean(autumn.change_kind.values[alerted] == ChangeKind.DECLINE) > 0.9
    assert np.mean(last.change_kind.values[alerted] == ChangeKind.CLEARING) > 0.8
    dying = alerted & (autumn.status == cw.Status.CONFIRMED) & (autumn.change_kind == 1)
    assert last.worsened_date.notnull().values[dying].mean() > 0.9


def test_a_storm_of_romanias_fellings():
    site = sites.storm(sites.real_site("romania"))
    found = site.judge(ours(site))
    assert found.found >= 0.85 and found.flagged <= 0.003


@pytest.mark.parametrize("name", sites.LONG_PIXELS)
def test_long_series_get_their_kind(name):
    start, kind = sites.LONG_PIXELS[name]
    assert cw.detect(sites.long_pixel(name), monitor_start=start).change_kind == kind
