"""Find and import a user's model, tell when it has changed, and point at the line that failed."""

import ast
import importlib
import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib.machinery import PathFinder
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType

from glyco_pipeline.errors import GlycoError, InputError, ModelError
from glyco_pipeline.store.artifacts import fingerprint
from glyco_pipeline.store.atomic import sha256
from glyco_pipeline.user_models.declarations import Declaration

ENTRY_POINTS = "glyco_pipeline.models"
_DEFINITIONS = (ast.FunctionDef, ast.ClassDef)
_TRACEBACK = "Traceback (most recent call last)"
_QUOTED_LINE = re.compile(r'File "(.+)", line (\d+)')


@dataclass(frozen=True)
class Source:
    folder: str | None  # that it is imported from; None for an installed package
    module: str  # a file's name, or a dotted one
    attribute: str

    def __str__(self) -> str:
        return f"{Path(self.folder or '', self.module)}:{self.attribute}"


def offered_models() -> dict[str, Source]:
    """By installed packages. Nothing is imported."""
    points = entry_points(group=ENTRY_POINTS)
    return {point.name: Source(None, point.module, point.attr) for point in points}


def parse_source(text: str) -> tuple[str, Source]:
    """The study's name and source, from FILE.py:NAME, package.module:NAME or an offered name."""
    if text in (offered := offered_models()):
        return text, offered[text]
    place, _, name = text.rpartition(":")
    if not place or not name.isidentifier():
        raise InputError(f"--model {text}: give FILE.py:NAME or package.module:NAME")
    if place.endswith(".py"):
        if not (path := Path(place).expanduser().resolve()).is_file():
            raise InputError(f"--model {text}: there is no file {path}")
        return name, Source(str(path.parent), path.name, name)
    top = place.partition(".")[0]
    for folder in (str(Path.cwd()), *sys.path):
        spec = PathFinder.find_spec(top, [folder])
        if spec and (spec.origin or Path(folder, *place.split(".")).with_suffix(".py").exists()):
            is_installed = Path(folder).name in ("site-packages", "dist-packages")
            return name, Source(None if is_installed else str(Path(folder).resolve()), place, name)
    return name, Source(None, place, name)


def _names_bound(statement: ast.stmt) -> set[str] | None:
    """None if it may do more than give names to things."""
    if isinstance(statement, _DEFINITIONS):
        return {statement.name}
    if isinstance(statement, ast.Import | ast.ImportFrom):
        names = {(alias.asname or alias.name).partition(".")[0] for alias in statement.names}
        return None if "*" in names else names
    if isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant):
        return set()
    if isinstance(statement, ast.Assign) and all(
        isinstance(t, ast.Name) for t in statement.targets
    ):
        return {ast.unparse(target) for target in statement.targets}
    return None


def statements_behind(name: str, text: bytes) -> list[ast.stmt]:
    """Without the definitions that `name` does not need, such as the file's other models."""
    statements, needed = ast.parse(text).body, {name}
    while True:
        kept = [s for s in statements if (bound := _names_bound(s)) is None or bound & needed]
        used = {node.id for s in kept for node in ast.walk(s) if isinstance(node, ast.Name)}
        if used <= needed:
            return kept
        needed |= used


def _cause(error: BaseException) -> str:
    """In words. Of the tracebacks that a search quotes, only the last one's error is kept."""
    if isinstance(error, GlycoError):
        return str(error)
    text = str(error)
    if _TRACEBACK in text:
        last_error = re.split(r"\n(?=\S)", text.rpartition(_TRACEBACK)[2], maxsplit=1)[-1]
        text = f"{text.strip().splitlines()[0]} {last_error.strip()}"
    return f"{type(error).__name__}: {text}"


@dataclass
class Code:
    """A source as it was imported. Its modules are in `sys.modules` only while it is `running`."""

    source: Source
    modules: dict[str, ModuleType] = field(default_factory=dict)
    files: dict[Path, str] = field(default_factory=dict)  # with their SHA-256; its own is first
    declaration: Declaration = field(init=False)
    digest: str = ""
    _place: str = ""

    def owns(self, module: str) -> bool:
        """Whether the module of that name is the user's own, rather than a library's."""
        top = self.source.module.partition(".")[0]
        return module in self.modules or module.partition(".")[0] == top

    def _where(self, error: BaseException) -> str:
        """The innermost line of the user's own, or else the line that declares the model."""
        if isinstance(error, SyntaxError) and error.filename:
            return f"{error.filename}, line {error.lineno}"
        for path, line in reversed(_QUOTED_LINE.findall(str(error))):
            if Path(path) in self.files:
                return f"{path}, line {line}"
        for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
            name, path = frame.f_globals.get("__name__", ""), frame.f_code.co_filename
            if self.owns(name) or self._is_beside(name, path):
                return f"{path}, line {line}"
        return self._place or str(self.source)

    def _is_beside(self, name: str, path: str | None) -> bool:
        """Whether a module comes from the source's folder, rather than from a library."""
        if not (self.source.folder and path) or name.startswith("glyco_pipeline."):
            return False
        stem = Path(self.source.folder, *name.split("."))
        return name != "glyco_pipeline" and Path(path) in (
            stem.with_suffix(".py"),
            stem / "__init__.py",
        )

    @contextmanager
    def running(self, doing: str) -> Iterator[None]:
        folders, wrote_bytecode = (
            [self.source.folder] * bool(self.source.folder),
            sys.dont_write_bytecode,
        )
        callers = set(sys.modules) - set(self.modules)
        sys.modules.update(self.modules)
        sys.path[:0] = map(str, folders)
        sys.dont_write_bytecode = True  # a cached file can hide a quick edit
        try:
            yield
        except ModelError:
            raise
        except (Exception, SystemExit) as error:
            raise ModelError(f"{self._where(error)}: while {doing}: {_cause(error)}") from None
        finally:
            sys.dont_write_bytecode = wrote_bytecode
            for folder in folders:
                sys.path.remove(str(folder))
                # Two folders can each have a helpers.py, and an edited one must be read again.
                for name in set(sys.modules) - callers:
                    path = getattr(sys.modules[name], "__dict__", {}).get("__file__")
                    if name in self.modules or self._is_beside(name, path):
                        self.modules[name] = sys.modules.pop(name)

    def _import(self) -> ModuleType:
        source = self.source
        importlib.invalidate_caches()
        if not source.module.endswith(".py"):
            return importlib.import_module(source.module)
        module = ModuleType("glyco_user_" + re.sub(r"\W", "_", Path(source.module).stem))
        module.__file__ = path = str(Path(source.folder or "", source.module))
        sys.modules[module.__name__] = self.modules[module.__name__] = module
        exec(compile(Path(path).read_bytes(), path, "exec", dont_inherit=True), module.__dict__)
        return module

    def load(self) -> "Code":
        name = self.source.attribute
        with self.running("importing it"):
            module = self._import()
            if not isinstance(declared := getattr(module, name, None), Declaration):
                names = [k for k, value in vars(module).items() if isinstance(value, Declaration)]
                raise GlycoError(
                    f"{name} is no glyco.Alarm or glyco.Forecast; "
                    f"the models there are: {', '.join(names) or 'none'}"
                )
        self.declaration, main_file = declared, Path(str(module.__file__))
        package = f"{module.__name__.partition('.')[0]}."
        installed = [m for key, m in list(sys.modules.items()) if f"{key}.".startswith(package)]
        paths = [getattr(m, "__file__", None) for m in (*self.modules.values(), *installed)]
        others = sorted({Path(path) for path in paths if path} - {main_file})
        self.files = {path: sha256(path) for path in (main_file, *others)}
        statements = statements_behind(name, main_file.read_bytes())
        lines = [s.lineno for s in statements if name in (_names_bound(s) or ())]
        self._place = f"{main_file}, line {lines[-1]}" if lines else str(main_file)
        # Parameters too, as they may have been read from elsewhere.
        parameters = getattr(declared.estimator, "get_params", dict)
        plain = {}
        with suppress(TypeError):  # a class was given for an instance, which training reports
            plain = {k: v for k, v in parameters().items() if isinstance(v, str | int | float)}
        self.digest = fingerprint(
            [list(map(ast.unparse, statements)), [*self.files.values()][1:], plain]
        )
        return self


def are_unchanged(files: dict[Path, str]) -> bool:
    return all(path.is_file() and sha256(path) == digest for path, digest in files.items())


_imported: dict[Source, Code] = {}


def import_source(source: Source) -> Code:
    """Runs the user's code, so ask `trust` first. Again only after one of its files has changed."""
    if source in _imported and not are_unchanged(_imported[source].files):
        stale = _imported.pop(source).files
        for name, module in list(sys.modules.items()):  # an installed package, upgraded meanwhile
            if Path(getattr(module, "__dict__", {}).get("__file__") or "") in stale:
                del sys.modules[name]
    if source not in _imported:
        _imported[source] = Code(source).load()
    return _imported[source]
