"""The one resource: the home, with every setting as typed run config."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import dagster as dg
from pydantic import BaseModel

from glyco_pipeline.defs import deployment
from glyco_pipeline.defs.history import is_the_drivers, showing_alive
from glyco_pipeline.defs.progress import item_under_way
from glyco_pipeline.errors import GlycoError
from glyco_pipeline.settings.loading import AllSettings, parse_settings
from glyco_pipeline.settings.orders import secure_orders
from glyco_pipeline.settings.project import Project, recall_project, standing_project
from glyco_pipeline.store.home import Home, create_home, enclosing_home
from glyco_pipeline.user_models import catalog, trust

KEY = "glyco"
STARTED_IN = "GLYCO_UI_STARTED_IN"


def home_from_environment() -> Path:
    if named := os.environ.get("GLYCO_HOME"):
        return Path(named).resolve()
    home = enclosing_home(Path(os.environ.get("DAGSTER_HOME") or "/"))
    return home.root if home else Path("glyco-home").resolve()


def typed_path(text: str) -> Path:
    """A path from run config. A relative one starts where the UI was started."""
    return Path(os.environ.get(STARTED_IN, ""), Path(text).expanduser())


def _config_type(annotation: Any, name: str) -> Any:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin in (Union, UnionType):
        return _config_type(next(kind for kind in arguments if kind is not NoneType), name)
    if origin is Annotated:
        return _config_type(arguments[0], name)
    if origin is Literal:
        return dg.Enum(name, [dg.EnumValue(value) for value in arguments])
    if origin is list:
        return [_config_type(arguments[0], name)]
    if origin is dict:
        return dg.Map(str, _config_type(arguments[1], name))
    if issubclass(annotation, BaseModel):
        return _config_fields(annotation)
    return annotation


def _config_fields(section: type[BaseModel]) -> dict[str, dg.Field]:
    """No field has a default here, so that only what a user types departs from the orders."""
    fields = {}
    for name, field in section.model_fields.items():
        default = field.get_default(call_default_factory=True)
        is_section = isinstance(default, BaseModel)
        fields[name] = dg.Field(
            _config_type(field.annotation, f"{section.__name__}_{name}"),
            is_required=False,
            description=default.__doc__
            if is_section
            else f"{field.description} Default: {default}.",
        )
    return fields


@dataclass(frozen=True)
class Glyco:
    home: Home
    config: dict[str, Any]
    is_from_driver: bool = False
    is_repeated: bool = False  # then nobody has typed the config, which is from the home's history

    def _configured(self, stored: Callable[[Home], Project]) -> Project:
        changes = dict(self.config)
        raw, is_fresh = changes.pop("raw", None), changes.pop("start_from_defaults", False)
        clinical = changes.pop("clinical", None)
        trust.accept(changes.pop("trusted_models", []))
        if is_fresh and raw and clinical is not None:  # all is given, so an edit cannot disturb it
            project = Project(self.home, typed_path(raw), parse_settings())
        else:
            project = stored(self.home)
        if is_fresh:
            project = replace(project, settings=parse_settings())
        project = project.changed(
            typed_path(raw) if raw else None, changes, typed_path(clinical) if clinical else None
        )
        if clinical == "":
            project = replace(project, clinical=None)
        if self.is_repeated:
            inputs = tuple(filter(None, [project.raw, project.clinical]))
            project = replace(project, stored_inputs=inputs)
        for name in changes.get("studies", ()) if not self.is_from_driver else ():
            if name not in catalog.notes_of(self.home):
                project.study(name)  # a misspelt one fails here
        return project

    def project(self) -> Project:
        """The standing orders with this run's config on top, which holds for this run alone."""
        project = self._configured(standing_project)
        if not self.is_from_driver:  # which has seen to all this, perhaps on another host
            project.require_consent()
            project.note_consent()
            secure_orders(self.home)
            project.remember()
        return project

    def project_to_read(self) -> Project:
        """For a job that makes nothing in the home, and looks at what the last run made."""
        return self._configured(recall_project)


def run_config(project: Project) -> dict[str, Any]:
    """Run config that gives exactly this project."""
    inputs = {"raw": str(project.raw), "clinical": str(project.clinical or "")}
    config = {**inputs, "start_from_defaults": True, **project.settings.given()}
    config["trusted_models"] = trust.tokens(project.home)
    return {"resources": {KEY: {"config": config}}}


class _RunLog(logging.Handler):
    def __init__(self, log: logging.Logger) -> None:
        super().__init__()
        self.log, self.item = log, item_under_way.get()

    def emit(self, record: logging.LogRecord) -> None:
        if self.item is None or item_under_way.get() in (None, self.item):  # not another fold's
            self.log.log(record.levelno, "%s", record.getMessage())


@contextmanager
def _progress_to(log: logging.Logger) -> Iterator[None]:
    """The steps know no Dagster: they log, and this shows their lines in the run's page."""
    ours, handler = logging.getLogger("glyco_pipeline"), _RunLog(log)
    ours.setLevel(logging.INFO)
    ours.addHandler(handler)
    try:
        yield
    finally:
        ours.removeHandler(handler)


def glyco_resource(root: Path) -> dg.ResourceDefinition:
    schema = {
        "raw": dg.Field(str, is_required=False, description="The folder of raw files."),
        "clinical": dg.Field(
            str, is_required=False, description="A CSV of facts about patients; empty for none."
        ),
        "start_from_defaults": dg.Field(
            bool, is_required=False, description="Ignore the settings of the standing orders."
        ),
        "trusted_models": dg.Field(
            [str], is_required=False, description="Internal: the users' models that may run."
        ),
        **_config_fields(AllSettings),
    }

    @dg.resource(config_schema=schema, description=f"The home at {root}, and its settings.")
    def glyco(context: dg.InitResourceContext) -> Iterator[Glyco]:
        assert context.log and context.run and context.instance
        home = create_home(root)
        deployment.claim(context.instance, home, context.run.run_id)
        alive: AbstractContextManager[None] = showing_alive(home, context.run.run_id)
        if is_the_drivers(context.run):  # which holds the lock itself, perhaps on another host
            alive = nullcontext()
            if context.run.is_finished:
                raise GlycoError("this step waited in the queue until its run was given up")
        with alive, _progress_to(context.log):
            is_repeated = context.run.parent_run_id is not None
            yield Glyco(home, context.resource_config, is_the_drivers(context.run), is_repeated)

    return glyco
