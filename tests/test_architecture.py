"""Rules for the source as a whole, checked on its syntax trees."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import hcm_pymc
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.spec.outcomes import Outcome

ROOT = Path(hcm_pymc.__file__).parent
SOURCES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in sorted(ROOT.rglob("*.py"))
}
TREES = {file: ast.parse(source) for file, source in SOURCES.items()}
# The documented methods of a named tuple begin with an underscore.
NAMED_TUPLE_METHODS = {"_replace", "_asdict", "_fields", "_make", "_field_defaults"}


def nodes(tree, *kinds):
    return [node for node in ast.walk(tree) if isinstance(node, kinds)]


def file_of(module):
    """Give the file of a module of the package, or None for any other name."""
    package, *parts = module.split(".")
    candidates = ["/".join(parts) + ".py", "/".join([*parts, "__init__.py"])]
    return next((x for x in candidates if package == "hcm_pymc" and x in TREES), None)


def imported_files(tree):
    """Imports inside functions and under TYPE_CHECKING count too."""
    found = {file_of(alias.name) for node in nodes(tree, ast.Import) for alias in node.names}
    for node in nodes(tree, ast.ImportFrom):
        found |= {file_of(f"{node.module}.{x.name}") or file_of(node.module) for x in node.names}
    return found - {None}


def defined_names(tree):
    stored = [x for x in nodes(tree, ast.Name, ast.Attribute) if isinstance(x.ctx, ast.Store)]
    return {x.name for x in nodes(tree, ast.FunctionDef, ast.ClassDef)} | {
        x.id if isinstance(x, ast.Name) else x.attr for x in stored
    }


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLE_METHODS


def with_subclasses(base):
    return {base.__name__}.union(*(with_subclasses(x) for x in base.__subclasses__()))


def test_imports_point_down_the_layers():
    script = "import sys, importlinter.cli as c; sys.exit(c.lint_imports(no_cache=True))"
    root = Path(__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_no_files_import_each_other_in_a_circle():
    imports = {file: imported_files(tree) - {file} for file, tree in TREES.items()}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(TREES)


def test_no_module_uses_the_private_names_of_another():
    defined = {file: defined_names(tree) for file, tree in TREES.items()}
    in_package, found = set().union(*defined.values()), []
    for file, tree in TREES.items():
        for node in nodes(tree, ast.ImportFrom):
            if file_of(node.module):
                found += [
                    f"{file}:{node.lineno} {x.name}" for x in node.names if is_private(x.name)
                ]
        for node in nodes(tree, ast.Attribute):
            if is_private(node.attr) and node.attr in in_package - defined[file]:
                found.append(f"{file}:{node.lineno} {node.attr}")
    assert not found, "\n".join(found)


def test_only_outcomes_readers_and_records_ask_the_class_of_an_outcome():
    classes = (with_subclasses(Outcome) | with_subclasses(OutcomeModel)) - {"Outcome"}
    found = []
    for file, tree in TREES.items():
        if file.startswith(("core/outcomes/", "design/readers/", "spec/")):
            continue
        questions = [node.cls for node in nodes(tree, ast.MatchClass)]
        questions += [
            node.args[1]
            for node in nodes(tree, ast.Call)
            if getattr(node.func, "id", "") in ("isinstance", "issubclass")
        ]
        questions += [x for x in nodes(tree, ast.Compare) if re.search(r"\btype\(", ast.unparse(x))]
        for question in questions:
            if classes & set(re.findall(r"\w+", ast.unparse(question))):
                found.append(f"{file}:{question.lineno} {ast.unparse(question)}")
    assert not found, "\n".join(found)


def test_functions_of_the_results_never_see_a_fit():
    allowed = ("results/fit.py", "results/comparison/compare.py")
    importers = [file for file, tree in TREES.items() if "results/fit.py" in imported_files(tree)]
    assert not [x for x in importers if x.startswith("results/") and x not in allowed]


def test_types_are_named():
    counts = {file: len(re.findall(r"\bAny\b", source)) for file, source in SOURCES.items()}
    assert sum(counts.values()) < 300, {file: n for file, n in counts.items() if n}
