"""The grammar of conditions and expressions. Python's parser builds the tree, which is never run."""

import ast
import re
import warnings
from copy import deepcopy

from censussyn.errors import InputError, private

MAX_LENGTH = 20_000
MAX_DEPTH = 50
HOUSEHOLD_FUNCTIONS = ("reference", "members", "household_sum")

_TOKEN = re.compile(r"""("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|`([^`]+)`|(?<![\w.])([^\W\d][\w.]*)""")
_KEYWORDS = {"and", "or", "not", "in", "True", "False"}
_ALLOWED = (
    *(ast.Expression, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.Call, ast.keyword),
    *(ast.BoolOp, ast.And, ast.Or, ast.UnaryOp, ast.Not, ast.USub, ast.UAdd),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.Compare, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.In, ast.NotIn),
)
_HELP = (
    'Write it like age >= 18 and (sex == "F" or region in ["N", "S"]), with ** for powers '
    "and `backticks` around a name that has spaces."
)


def parse(text: str) -> ast.expr:
    """The checked syntax tree. A name in it may be any text."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"An expression may have at most {MAX_LENGTH:,} characters.")
    names: list[str] = []

    def stand_in(match: re.Match[str]) -> str:
        # Python would refuse a column called `class`, and normalise an accented one.
        if match[1] or match[3] in _KEYWORDS:
            return match[0]
        names.append(match[2] or match[3])
        return f" n{len(names) - 1} "

    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(f"({_TOKEN.sub(stand_in, text)})", mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"Can't read {private(text)}. {_HELP}") from None
    pending: list[tuple[ast.AST, int]] = [(tree, 0)]
    while pending:
        node, depth = pending.pop()
        if depth > MAX_DEPTH:
            raise InputError(f"An expression may nest at most {MAX_DEPTH} deep.")
        if not _is_allowed(node):
            raise InputError(f"{private(text)} uses something that expressions don't have. {_HELP}")
        if isinstance(node, ast.Name):
            node.id = names[int(node.id[1:])]
        elif isinstance(node, ast.keyword):
            node.arg = names[int(str(node.arg)[1:])]
        pending.extend((child, depth + 1) for child in ast.iter_child_nodes(node))
    return tree.body


def _is_allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Constant):
        return isinstance(node.value, str) or (isinstance(node.value, int | float) and node.value < 1e308)
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Name)
    if isinstance(node, ast.Name | ast.keyword):
        return bool(re.fullmatch(r"n\d+", node.id if isinstance(node, ast.Name) else node.arg or ""))
    return isinstance(node, _ALLOWED)


def names_in(tree: ast.AST) -> list[str]:
    """The columns that a tree refers to, each once."""
    functions = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    found = (node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and id(node) not in functions)
    return list(dict.fromkeys(found))


def text_of(tree: ast.expr) -> str:
    """The text of a tree, which is the same however it was spaced or quoted."""
    tree = deepcopy(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and (not re.fullmatch(r"[^\W\d]\w*", node.id) or node.id in _KEYWORDS):
            node.id = f"`{node.id}`"
    return ast.unparse(tree)


def household_calls(tree: ast.AST) -> list[ast.Call]:
    """The calls of `HOUSEHOLD_FUNCTIONS` in a tree, each after those inside it."""
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    return [call for call in reversed(calls) if ast.unparse(call.func) in HOUSEHOLD_FUNCTIONS]


def with_calls_named(tree: ast.expr) -> ast.expr:
    """The tree with the name of its hidden column, which is its text, in place of each household call."""
    return _CallNamer().visit(deepcopy(tree)) if household_calls(tree) else tree


class _CallNamer(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        return ast.Name(text_of(node)) if ast.unparse(node.func) in HOUSEHOLD_FUNCTIONS else self.generic_visit(node)
