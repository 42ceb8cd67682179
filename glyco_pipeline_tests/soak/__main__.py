import argparse
import gc
import random
import shutil
import sys
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

from glyco_pipeline_tests.soak import checks, killing
from glyco_pipeline_tests.soak.scenarios import SCENARIOS, copy_site, make_starts


def choose_kill(rng, scenario, moments):
    """Every aim equally often, and files as often as the database, which has more moments."""
    place = rng.choice(scenario.aims or [None])
    aimed = [moment for moment in moments if place in (None, moment.place)]
    assert aimed, f"{scenario.name} has no moment of {place}"
    kind = rng.choice(sorted({moment.kind for moment in aimed}))
    moment = rng.choice([moment for moment in aimed if moment.kind == kind])
    # Half of the kills come between two moments: within a write, or while computing.
    return moment, rng.choice([0, rng.random()]) * moment.seconds


def recover(scenario, site):
    checks.assert_opens_and_verifies(site, scenario.study, scenario.withdrawn)
    return scenario.finish(site)


def soak(scenario, kills, seed, folder):
    """Yields where each kill landed, and what was wrong after it, if anything."""
    fresh_site = partial(copy_site, folder / scenario.start, folder / "work")
    site = fresh_site()
    moments = killing.moments_of(partial(scenario.command, site))
    expected = killing.undisturbed(partial(scenario.finish, site))
    assert not expected["unfinished runs"] + expected["drafts"]
    for number in range(kills):
        rng, place = random.Random(f"{seed} {scenario.name} {number}"), None
        while place is None:  # a kill that came too late is not counted
            site, (moment, delay) = fresh_site(), choose_kill(rng, scenario, moments)
            place = killing.killed(partial(scenario.command, site), moment, delay)
        copy_site(folder / "work", folder / "as-killed")
        try:
            reached = killing.undisturbed(partial(recover, scenario, site))
            differing = [key for key in expected | reached if reached.get(key) != expected.get(key)]
            fault = f"differs in {', '.join(differing)}" if differing else None
        except AssertionError as error:
            fault = str(error)
        if fault:
            kept = (folder / "as-killed").rename(folder / f"failed-{scenario.start}-{number}")
            fault += f"; the home as killed is in {kept}"
        where = f"moment {moment.number} of {len(moments)} + {1000 * delay:.1f} ms, {place}"
        print(f"{scenario.name} {number + 1}/{kills}: {where}: {fault or 'ok'}", flush=True)
        yield place, fault


def main():
    parser = argparse.ArgumentParser(description="Kill commands, and check the home after each.")
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="glyco-soak-"))
    make_starts(folder)
    assert "tensorflow" not in sys.modules, "its threads would not survive a fork"
    gc.freeze()  # or each fork's collector copies all the imports' memory

    shares = [scenario.share for scenario in SCENARIOS]
    bounds = [options.kills * sum(shares[:at]) // sum(shares) for at in range(len(shares) + 1)]
    landed, faults = Counter(), 0
    for at, scenario in enumerate(SCENARIOS):
        if kills := bounds[at + 1] - bounds[at]:
            for place, fault in soak(scenario, kills, options.seed, folder):
                landed[scenario.name, place] += 1
                faults += bool(fault)
    for (name, place), count in landed.items():
        print(f"{count:4}  {name}: {place}")
    print(f"{landed.total()} kills with seed {options.seed}, {faults} failed")
    if not faults:
        shutil.rmtree(folder)
    sys.exit(1 if faults else 0)


if __name__ == "__main__":
    main()
