"""When the gate's last word on a version stands, and when the version is judged again."""

import pytest

from glyco_pipeline.settings.project import recall_project
from glyco_pipeline.steps.promotion import standing_decision
from glyco_pipeline.store.home import create_home
from glyco_pipeline.store.registry import BY_HAND, Registry


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        ([], "promoted"),
        ([("promoted", "trial", "")], None),
        ([("promoted", "v1", BY_HAND)], "promoted"),
        ([("promoted", "v1", BY_HAND), ("promoted", "trial", "")], "promoted"),
        ([("rolled_back", "v2", ""), ("promoted", "trial", "")], "rolled_back"),
        (
            [("promoted", "trial", ""), ("refused", "v2", ""), ("rolled_back", "trial", "")],
            "promoted",
        ),
    ],
)
def test_only_what_the_gate_alone_displaced_is_judged_again(tmp_path, later, expected):
    home = create_home(tmp_path / "home")
    registry = Registry(home, "day_night")
    for entry in [("promoted", "v1", ""), ("promoted", "v2", ""), *later]:
        registry.record(*entry)
    decision = standing_decision(recall_project(home), registry, "v2")
    assert (decision and decision["action"]) == expected
