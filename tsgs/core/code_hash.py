"""Hashing one of our functions or classes together with everything of ours that it calls.

The source is read, never run. The hash ignores comments, docstrings, annotations, messages, the
version number, definitions that the code cannot reach, and the modules in which the definitions
stand. It is the same under every version of Python.
"""

import ast
import contextlib
import functools
import hashlib
import importlib.util
import json
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tsgs.core.errors import MachineError
from tsgs.core.files import cache_root, write_json

PACKAGE = Path(__file__).parents[1]
_REPORTS = re.compile(r".*(Error|Warning|Exception)|warn|warning|info")  # take only a message
_PROSE = re.compile(r"[A-Za-z]{2} [A-Za-z]|[A-Za-z] [A-Za-z]{2}")


class SourceChangedError(MachineError):
    """A file of the package may no longer be what this process has loaded."""


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size


# `import tsgs` runs this, before any code that is hashed can have been loaded.
_stamps = {path: _stamp(path) for path in PACKAGE.rglob("*.py*") if path.suffix != ".pyc"}


def digest(*parts: Any) -> str:
    """Return a short stable hash of plain values."""
    text = json.dumps(parts, sort_keys=True, default=repr)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def is_ours(name: str) -> bool:
    """Return whether a dotted name is this package or lies in it."""
    return name.partition(".")[0] == "tsgs"


def code_digest(*names: str) -> str:
    """Hash the modules and definitions with these dotted names, and all that they reach."""
    return _hash_and_files(*names)[0]


def source_files(*names: str) -> list[Path]:
    """Return the files that these names reach."""
    return sorted({PACKAGE / file for name in names for file in _hash_and_files(name)[1:]})


@functools.cache
def _hash_and_files(*names: str) -> list[str]:
    """Return the hash and then the files. Parsing them is slow, so the cache keeps the answer."""
    path, known = _stored_hashes()
    if (key := " ".join(names)) not in known:
        reached = _reached(*names)
        files = {file.relative_to(PACKAGE).as_posix() for file, _, _ in reached}
        known[key] = [
            digest(list(map(_reference, names)), sorted(reached.values())),
            *sorted(files),
        ]
        with contextlib.suppress(OSError):
            if path:
                write_json(path, known.copy())
    return known[key]


@functools.cache
def _stored_hashes() -> tuple[Path | None, dict[str, list[str]]]:
    """Return the cache's file for exactly this source, unless that has changed, and its content."""
    source = hashlib.sha256()
    try:
        for file in sorted(_stamps):
            source.update(file.relative_to(PACKAGE).as_posix().encode() + file.read_bytes())
            _require_unchanged(file)
    except (OSError, SourceChangedError):
        return None, {}
    path = cache_root() / "hashes" / f"{source.hexdigest()[:16]}.json"
    try:
        return path, dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return path, {}


def require_unchanged(*names: str) -> None:
    """Refuse to go on if a file that these names reach has been edited since `import tsgs`."""
    for file in source_files(*names):
        _require_unchanged(file)


def _require_unchanged(file: Path) -> None:
    if _stamp(file) != _stamps.get(file, ()):
        raise SourceChangedError("The files of tsgs have changed since its import. Restart Python.")


def _reached(*names: str) -> dict[tuple[Path, int, int], str]:
    """Return the text of each statement that the names reach, by its file, line and column."""
    # By position, since threads that parse a module at the same time each get a tree of their own.
    texts: dict[tuple[Path, int, int], str] = {}
    waiting = list(names)
    while waiting:
        for outline, statement in _definitions(waiting.pop()):
            position = outline.file, statement.lineno, statement.col_offset
            if position not in texts:
                used = list(dict.fromkeys(outline.uses(statement)))
                texts[position] = f"{_text(statement)} {[_reference(name) for name in used]}"
                waiting += used
    return texts


@functools.cache
def _definitions(name: str) -> list[tuple["Outline", ast.stmt]]:
    """Return the statements that define a dotted name of ours, following its imports."""
    if not is_ours(name):
        return []
    outline, inner = _locate(name)
    found = [(outline, statement) for statement in outline.statements(inner.partition(".")[0])]
    return found + [pair for other in outline.imported(inner) for pair in _definitions(other)]


@functools.cache
def _reference(name: str) -> str:
    """Stand for a name of ours by the text that defines it, which a move does not change."""
    return digest([_text(s) for _, s in _definitions(name)]) if is_ours(name) else name


class Outline:
    """A module's statements, the names that they bind and the names that they use."""

    def __init__(self, file: Path, module: str, package: str | None) -> None:
        self.file, self.module = file, module
        tree = ast.parse(file.read_bytes() if file.is_file() else b"")
        self.tree: ast.Module = _WithoutNoise(drops_prose=is_ours(module)).visit(tree)
        self.imports: dict[str, set[str]] = defaultdict(set)  # local name -> dotted names
        self.modules: list[str] = []  # all that the imports may load, in functions too
        for node in _statements(self.tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                self._note_import(node, package)
        self._bound = {
            statement: _names_bound(statement)
            for statement in self.tree.body
            if not isinstance(statement, ast.Import | ast.ImportFrom)
        }
        self._defined = set().union(*self._bound.values())

    def statements(self, name: str) -> list[ast.stmt]:
        """Return those that define a name or may change anything; with no name, all of them."""
        return [s for s, bound in self._bound.items() if not (name and bound) or name in bound]

    def imported(self, chain: str) -> list[str]:
        """Spell out in full a chain such as `np.sqrt`; with no chain, every imported name."""
        head, dot, rest = chain.partition(".")
        heads = [head] if head else self.imports
        return [name + dot + rest for key in heads for name in self.imports.get(key, ())]

    def uses(self, node: ast.AST) -> Iterator[str]:
        """Yield the dotted names of the definitions and imports that some code refers to."""
        for chain in _chains(node):
            yield from self.imported(chain)
            if (head := chain.partition(".")[0]) in self._defined:
                yield f"{self.module}.{head}"
        yield from self.imports.get("*", ())

    def _note_import(self, node: ast.Import | ast.ImportFrom, package: str | None) -> None:
        base = ""
        if isinstance(node, ast.ImportFrom):
            try:
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            except ImportError:
                return
            self.modules.append(base)
        for alias in node.names:
            full = f"{base}.{alias.name}".removesuffix(".*") if base else alias.name
            local = alias.asname or alias.name.partition(".")[0]
            self.imports[local].add(full if base or alias.asname else local)
            self.modules.append(full)


class _WithoutNoise(ast.NodeTransformer):
    """Removes what cannot change a result.

    Any sentence in our own code is a message. In a user's it may be a formula or a file's name.
    """

    def __init__(self, *, drops_prose: bool) -> None:
        self._drops_prose = drops_prose

    def visit_Call(self, node: ast.Call) -> Any:
        if _REPORTS.fullmatch(getattr(node.func, "id", getattr(node.func, "attr", ""))):
            node.args = [argument for argument in node.args if not _is_text(argument)]
        return self.generic_visit(node)

    def visit_Constant(self, node: ast.Constant) -> Any:
        is_prose = self._drops_prose and isinstance(node.value, str) and _PROSE.search(node.value)
        return ast.Constant("text") if is_prose else node

    def visit_JoinedStr(self, node: ast.JoinedStr) -> Any:
        texts = [str(part.value) for part in node.values if isinstance(part, ast.Constant)]
        is_prose = self._drops_prose and _PROSE.search("field".join(texts))
        return ast.Constant("text") if is_prose else self.generic_visit(node)

    def visit_Expr(self, node: ast.Expr) -> Any:
        return None if isinstance(node.value, ast.Constant) else self.generic_visit(node)

    def visit_Assign(self, node: ast.Assign) -> Any:
        is_version = getattr(node.targets[0], "id", None) == "__version__"
        return None if is_version else self.generic_visit(node)

    def generic_visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.arg):
            node.annotation = None
        elif isinstance(node, ast.FunctionDef):
            node.returns = None
        elif isinstance(node, ast.AnnAssign):
            node.annotation = ast.Constant(None)
        return super().generic_visit(node)


def _is_text(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp):  # joined with +, or filled in with %
        return _is_text(node.left) or _is_text(node.right)
    return isinstance(node, ast.JoinedStr) or isinstance(getattr(node, "value", None), str)


def _statements(tree: ast.AST) -> Iterator[ast.AST]:
    """Walk a tree without entering its expressions, which are most of it."""
    for node in ast.iter_child_nodes(tree):
        if not isinstance(node, ast.expr):
            yield node
            yield from _statements(node)


def _names_bound(statement: ast.stmt) -> set[str]:
    """Return the names that a statement defines, or none if it may change any name."""
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        # Decorators such as `@overload(f)` and `@f.register` add to the definition of f.
        parts = [
            part
            for decorator in statement.decorator_list
            for part in [*getattr(decorator, "args", []), getattr(decorator, "value", None)]
        ]
        return {statement.name, *(part.id for part in parts if isinstance(part, ast.Name))}
    if isinstance(statement, ast.Assign | ast.AnnAssign):
        targets = statement.targets if isinstance(statement, ast.Assign) else [statement.target]
        parts = [part for target in targets for part in getattr(target, "elts", [target])]
        names = {getattr(part, "id", "") for part in parts}
        return set() if "" in names else names
    return set()


def _chains(node: ast.AST) -> Iterator[str]:
    """Yield each name in some code, with the attributes that follow it."""
    attributes: list[str] = []
    while isinstance(node, ast.Attribute):
        attributes.insert(0, node.attr)
        node = node.value
    if isinstance(node, ast.Name):
        yield ".".join([node.id, *attributes])
    else:
        for child in ast.iter_child_nodes(node):
            yield from _chains(child)


def _locate(name: str) -> tuple[Outline, str]:
    """Split one of our dotted names into its module and the rest."""
    path, parts = PACKAGE, name.split(".")[1:]
    while parts and ((path / parts[0]).is_dir() or (path / f"{parts[0]}.py").is_file()):
        path /= parts.pop(0)
    return _outline(path), ".".join(parts)


@functools.cache
def _outline(path: Path) -> Outline:
    module = ".".join(["tsgs", *path.relative_to(PACKAGE).parts])
    if path.is_dir():  # a stub lists what its package loads lazily
        file, package = max(path.glob("__init__.py*"), default=path), module
    else:
        file, package = path.with_suffix(".py"), module.rpartition(".")[0]
    _require_unchanged(file)
    return Outline(file, module, package)


@functools.cache
def _text(statement: ast.stmt) -> str:
    return spelled_out(statement)


def spelled_out(node: Any) -> str:
    """Write a syntax tree as text. Unlike `ast.unparse` and `ast.dump`, this never varies.

    Later versions of Python add fields that are empty in older code, and split f-strings in other
    ways. Our own imports are left out, since they name modules.
    """
    if isinstance(node, list):
        kept = [n for n in node if not (isinstance(n, ast.ImportFrom) and is_ours(n.module or ""))]
        return ",".join(spelled_out(item) or "None" for item in kept)
    if not isinstance(node, ast.AST):
        return "" if node is None else ascii(node)
    if isinstance(node, ast.JoinedStr):
        parts = [part for part in node.values if getattr(part, "value", None) != ""]
        return f"f({spelled_out(parts)})"
    fields = ((name, spelled_out(value)) for name, value in ast.iter_fields(node))
    return f"{type(node).__name__}({' '.join(f'{name}={text}' for name, text in fields if text)})"
