"""Looks round an expression's tree, and puts SQL round its nodes."""

from sqlglot import exp

from svyduck.expressions.parsing import to_sql

CONDITIONS = exp.Predicate | exp.Connector | exp.Not | exp.Boolean
ORDERINGS = exp.GT | exp.GTE | exp.LT | exp.LTE | exp.Between | exp.Greatest | exp.Least
CHOICES = exp.Coalesce | exp.If | exp.Case


def user_of(node: exp.Expr) -> exp.Expr | None:
    """The operator or function that takes this node's value."""
    parent = node.parent
    while isinstance(parent, exp.Paren):
        parent = parent.parent
    return parent


def branches(node: exp.If | exp.Case) -> tuple[list[exp.If], exp.Expr | None]:
    """Each condition with its value, and the value where none holds."""
    if isinstance(node, exp.If):
        return [node], node.args.get("false")
    return list(node.args["ifs"]), node.args.get("default")


def peers(node: exp.Expr) -> list[exp.Expr]:
    """The operands that must have one type, being compared or chosen among."""
    if isinstance(node, exp.If | exp.Case):
        cases, otherwise = branches(node)
        values = [case.args["true"] for case in cases]
        return values if otherwise is None else [*values, otherwise]
    if isinstance(node, ORDERINGS | exp.Coalesce | exp.EQ | exp.NEQ):
        return list(node.iter_expressions())
    return []


def matched(node: exp.Expr) -> list[exp.Expr]:
    """A value, and those that it is looked for among."""
    if isinstance(node, exp.Case) and node.this is not None:
        return [node.this, *(case.this for case in node.args["ifs"])]
    if isinstance(node, exp.In | exp.Nullif | exp.NullSafeEQ | exp.NullSafeNEQ):
        return list(node.iter_expressions())
    return []


def wrap(node: exp.Expr, template: str) -> exp.Expr:
    """Puts `template` in the node's place. The node stays below it, for those who read the tree."""
    wrapper = exp.Var(this=template.replace("{}", to_sql(node), 1))
    node.replace(wrapper)
    wrapper.meta["inner"] = node
    return wrapper


def cast(node: exp.Expr, sql_type: str) -> exp.Expr:
    return wrap(node, f"CAST({{}} AS {sql_type})")


def parts_of(node: exp.Expr) -> list[exp.Expr]:
    """A node's operands, or what it was wrapped round."""
    if "inner" in node.meta:
        return [node.meta["inner"]]
    return list(node.iter_expressions())
