"""What `glyco inspect` says about a recording."""

from typing import Any

from glyco_pipeline.readers.recording import Recording


def recording_warnings(recording: Recording) -> list[str]:
    """The readers' warnings, then the rejected and merged rows counted by reason."""
    warnings = ["simulated data"] if recording.is_simulated else []
    warnings += recording.warnings
    for (stream, reason), rows in recording.tables["rejected_rows"].groupby(["stream", "reason"]):
        first = rows.iloc[0]
        warnings.append(
            f"{len(rows)} {stream} row(s) left out: {reason} "
            f"(first: {first['source_file']}, line {first['source_line']})"
        )
    return warnings


def summarize(recording: Recording) -> dict[str, Any]:
    glucose = recording.tables["glucose"]
    has_readings = not glucose.empty
    return {
        "patient_id": recording.patient_id,
        "format": recording.format,
        "readings": len(glucose),
        "first": glucose["time"].min().isoformat() if has_readings else None,
        "last": glucose["time"].max().isoformat() if has_readings else None,
        "mean_mg_dl": round(float(glucose["glucose_mg_dl"].mean()), 2) if has_readings else None,
        "warnings": recording_warnings(recording) + ([] if has_readings else ["no CGM readings"]),
    }
