"""How the small homes that many tests share are made. conftest.py builds each once."""

import re
import shutil

from glyco_pipeline.physiology.demo_cohort import write_clinical, write_cohort
from glyco_pipeline_tests.helpers import REPOSITORY

EXAMPLES = {
    "boost": "mine.py",
    "linear": "mine.py",
    "gru": "gru.py",
    "least_squares": "any_framework.py",
}
# The fixture whose home has a report and a promoted model of each study.
HOME_OF = {
    "day_night": "finished_site",
    "early_warning": "finished_warning",
    **dict.fromkeys(["night_features", "night_attention"], "finished_nights"),
    **dict.fromkeys(["forecast", "bedtime"], "finished_multivariate"),
    **dict.fromkeys(EXAMPLES, "finished_examples"),
}


def edit(path, pattern, replacement):
    path.write_text(re.sub(pattern, replacement, path.read_text(), flags=re.DOTALL))


def keep_glucose_alone(site):
    for path in site.raw.glob("*.xml"):
        edit(path, r"<(basal|bolus|meal|basis_sleep|finger_stick)>.*</\1>", "")
    return site


def build_nights(site):
    write_cohort(site.raw, 3, 21)
    write_clinical(site.raw / "clinical.csv", 3)  # inside the raw folder, as people do
    studies = "--study", "night_features", "--study", "night_attention"
    site.run(*studies, "--clinical", site.raw / "clinical.csv")


def run_multivariate(site, *flags):
    arguments = site.run_arguments("--clinical", site.raw / "facts.csv", *flags)
    edit(
        site.home.parent / "config.toml", r"\[bedtime]\n", '[bedtime]\nsecond_cohort = ["sim-03"]\n'
    )
    finished = site.glyco(*arguments[:2], *arguments[4:])
    assert finished.status == 0, finished.err
    return finished


def build_multivariate(site):
    """Patients 1 and 2 have the placeholder weight, 3 is a second cohort, and 4 never eats."""
    write_cohort(site.raw, 4, 13)
    for path in site.raw.glob("sim-0[12]*"):
        edit(path, r'weight="\d+"', 'weight="99"')
    for path in site.raw.glob("sim-04*"):
        edit(path, "<meal>.*</meal>", "")
    (site.raw / "facts.csv").write_text("patient_id,Weight (kg),age\nsim-01,61,30\nsim-02,,40\n")
    run_multivariate(site, "--study", "forecast", "--study", "bedtime")


def build_warning(site, finished_site):
    shutil.copytree(finished_site.home, site.home)
    site.run("--study", "early_warning")


def build_examples(site, finished_site):
    shutil.copytree(finished_site.home, site.home)
    models = (f"--model={REPOSITORY}/examples/{file}:{name}" for name, file in EXAMPLES.items())
    site.run(*models, "--fold", "sim-01")
