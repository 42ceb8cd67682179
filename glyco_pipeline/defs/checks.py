"""Asset checks: the contracts, the missingness rule, shared traces and drift."""

import warnings
from collections.abc import Iterable, Iterator

import dagster as dg

from glyco_pipeline.defs import metadata
from glyco_pipeline.defs.partitions import PATIENTS
from glyco_pipeline.defs.resources import Glyco
from glyco_pipeline.readers.identity import describe_link
from glyco_pipeline.steps.production import measure_drift
from glyco_pipeline.steps.warehouse import audit_warehouse, warehouse_step
from glyco_pipeline.store import contracts
from glyco_pipeline.store.artifacts import Stamp
from glyco_pipeline.store.warehouse import DATABASE
from glyco_pipeline.studies.base import Study


def contract_specs(
    asset: str, tables: Iterable[str], is_per_patient: bool = True
) -> list[dg.AssetCheckSpec]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*partitions_def on an AssetCheckSpec")
        return [
            dg.AssetCheckSpec(
                f"{name}_contract",
                asset=asset,
                description=f"data_contracts/{name}.json. {contracts.contract(name)['notes']}",
                partitions_def=PATIENTS if is_per_patient else None,
            )
            for name in tables
        ]


def contract_results(stamp: Stamp) -> Iterator[dg.AssetCheckResult]:
    """Every suite's result, and then the failure of the step if one did not pass."""
    for name, outcomes in stamp.details["contracts"].items():
        passed = all(outcome["passed"] for outcome in outcomes)
        # Dagster takes a millisecond to store a table, and a cohort has thousands that pass.
        listed = "\n".join("- {expectation}: {observed}".format(**one) for one in outcomes)
        shown = dg.MetadataValue.md(listed or "none") if passed else metadata.table(outcomes)
        yield dg.AssetCheckResult(
            check_name=f"{name}_contract",
            passed=passed,
            metadata={"rows": stamp.details["rows"][name], "expectations": shown},
        )
    if stamp.details["refusal"]:
        raise dg.Failure(f"Not published: it {stamp.details['refusal']}", allow_retries=False)


@dg.asset_check(asset="windows", blocking=True)
def missingness_rule(glyco: dg.ResourceParam[Glyco]) -> dg.AssetCheckResult:
    """The 33% rule: no window lies in a day or night that lacks more than 33% of its slots."""
    project = glyco.project()
    limit = project.settings.preparation.max_missing_fraction
    audit = audit_warehouse(project.home.warehouse / DATABASE, limit)
    return dg.AssetCheckResult(
        passed=audit["offending_windows"] == 0,
        description=(
            f"{audit['offending_windows']:,} of {audit['windows']:,} windows lie in a period that "
            f"lacks more than {100 * limit:g}%. {audit['periods_dropped']:,} of "
            f"{audit['periods']:,} periods were dropped."
        ),
        metadata={"limit": float(limit), **audit},
    )


@dg.asset_check(asset="slots")
def distinct_patients(glyco: dg.ResourceParam[Glyco]) -> dg.AssetCheckResult:
    """No two patients share a trace, a name or a device. Any that do are held out together."""
    details = warehouse_step(glyco.project()).require().details
    pairs = details["shared_traces"]
    overlaps = [
        "{shared_fraction:.1%} of {patient_id} is also in {other_patient_id}".format(**pair)
        for pair in pairs
    ]
    overlaps += map(describe_link, details["same_person"])
    return dg.AssetCheckResult(
        passed=not overlaps,
        severity=dg.AssetCheckSeverity.WARN,
        description=f"{'; '.join(overlaps)}. Folds keep them together." if overlaps else None,
        metadata={"shared_traces": metadata.table(pairs)},
    )


def drift_check(study: Study) -> dg.AssetChecksDefinition:
    @dg.asset_check(
        asset="slots",
        name=f"{study.name}_drift",
        description=f"New readings resemble the training data of the promoted {study.name} model.",
    )
    def drift(glyco: dg.ResourceParam[Glyco]) -> dg.AssetCheckResult:
        project = glyco.project()
        measured, limit = measure_drift(project, study), project.settings.service.max_drift
        return dg.AssetCheckResult(
            passed=all(index <= limit for index in measured["indices"].values()),
            severity=dg.AssetCheckSeverity.WARN,
            description=measured["note"],
            metadata={"limit": limit, **{f"psi_{k}": v for k, v in measured["indices"].items()}},
        )

    return drift
