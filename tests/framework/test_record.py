"""The tags by which a checkpoint names classes."""

import inspect
import pkgutil
from importlib import import_module

import basin
from basin.framework.record import CLASSES, Record, tag_of


def test_no_two_records_share_a_tag():
    names = [module.name for module in pkgutil.walk_packages(basin.__path__, "basin.")]
    records = {
        kind
        for name in names
        if name.split(".")[1] not in ("__main__", "_system", "plot")
        for _, kind in inspect.getmembers(import_module(name), inspect.isclass)
        if issubclass(kind, Record) and kind is not Record
    }
    assert len(records) > 50
    assert [kind for kind in records if CLASSES[tag_of(kind)] is not kind] == []
