"""Write settings.md and commands.md from the code: `make docs`. A test keeps them current."""

import json
from pathlib import Path

import click
from pydantic import BaseModel

from glyco_pipeline.cli import glyco
from glyco_pipeline.settings.loading import AllSettings
from glyco_pipeline.studies import STUDIES

GENERATED = "<!-- Written by `make docs`. Edit the descriptions in the code. -->"
SETTINGS_OPENING = """# Settings

Put any of these in a TOML file and pass it with `--config`, or give them as
[run config](operations.md#the-ui) in the UI. A flag beats the file, and the file beats the profile.
An unknown name is an error. A slot is 5 minutes. `[reading]` is in
[formats.md](formats.md#options).

```toml
seed = 1

[preparation]
hypo_mg_dl = 54
```"""


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(c.replace("|", r"\|") for c in line) + " |" for line in lines
    )


def shown(value: object) -> str:
    return "unset" if value is None else f"`{json.dumps(value)}`"


def settings_table(section: type[BaseModel], published: dict[str, object]) -> str:
    rows = [
        [f"`{name}`", shown(field.default)]
        + [shown(published[name]) if name in published else ""] * bool(published)
        + [str(field.description)]
        for name, field in section.model_fields.items()
        if not isinstance(field.default, BaseModel)
    ]
    return table(["Setting", "Default", *["`published`"] * bool(published), "Meaning"], rows)


def settings_page() -> list[str]:
    parts = [SETTINGS_OPENING, settings_table(AllSettings, {})]
    for name, field in AllSettings.model_fields.items():
        if isinstance(section := field.default, BaseModel) and name != "reading":
            published = STUDIES[name].published if name in STUDIES else {}
            purpose = " ".join(str(section.__doc__).split())
            parts += [f"## [{name}]", purpose, settings_table(type(section), published)]
    return parts


def commands_page() -> list[str]:
    parts = ["# Commands", "[reference.md](reference.md) has their exit statuses and outputs."]
    for name, command in glyco.commands.items():
        context = click.Context(command, info_name=name)
        usage = " ".join(["glyco", name, *command.collect_usage_pieces(context)[1:]])
        options = (option for option in command.params if isinstance(option, click.Option))
        records = filter(None, (option.get_help_record(context) for option in options))
        rows = [[f"`{flag}`", " ".join(meaning.split())] for flag, meaning in records]
        parts += [f"## {usage}", " ".join(str(command.help).split())]
        parts += [table(["Option", "Meaning"], rows)] * bool(rows)
    return parts


def pages() -> dict[Path, str]:
    made = {"settings.md": settings_page(), "commands.md": commands_page()}
    folder = Path(__file__).parent
    return {folder / name: "\n\n".join([*parts, GENERATED]) + "\n" for name, parts in made.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
