"""This module works on a condition's tokens: it reads strings as Spark does, and cuts the text into clauses."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

from sqlglot.tokens import TokenType

from acs_spark import limits
from acs_spark.errors import ScreeningError

_OPENING = (TokenType.L_PAREN, TokenType.L_BRACKET)
_CLOSING = (TokenType.R_PAREN, TokenType.R_BRACKET)
_ESCAPE = re.compile(r"(?s)\\(u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8}|[01][0-7]{2}|.)")
_ESCAPED = {"0": "\0", "b": "\b", "n": "\n", "r": "\r", "t": "\t", "Z": "\x1a", "%": "\\%", "_": "\\_"}


def too_deep() -> ScreeningError:
    return ScreeningError(
        f"--where is nested deeper than the limit of {limits.CONDITION_DEPTH} levels. Simplify it, or filter a "
        "DataFrame and screen that."
    )


def _unescaped(escape: re.Match[str]) -> str:
    code = escape[1]
    if len(code) == 1:
        return _ESCAPED.get(code, code)
    return chr(int(code, 8) if len(code) == 3 else int(code[1:], 16))


def read_strings_as_spark(tokens: Sequence[Any], text: str) -> None:
    """Each string token gets the value that Spark gives it. sqlglot has other rules for a backslash."""
    for token in tokens:
        if token.token_type == TokenType.STRING and "\\" in (written := text[token.start + 1 : token.end]):
            value = _ESCAPE.sub(_unescaped, written)
            token.text = value.encode("utf-16", "surrogatepass").decode("utf-16")  # joins the halves of an emoji


def _depths(tokens: Sequence[Any]) -> Iterator[int]:
    """The depth of a token is the number of brackets and CASE expressions that are open after it."""
    brackets = 0
    cases = 0
    for token in tokens:
        kind = token.token_type
        brackets += (kind in _OPENING) - (kind in _CLOSING)
        cases = max(0, cases + (kind == TokenType.CASE) - (kind == TokenType.END))
        if brackets > limits.CONDITION_DEPTH:
            raise too_deep()
        yield brackets + cases


def clauses_of(tokens: Sequence[Any]) -> list[Sequence[Any]]:
    """The clauses of a condition are the runs of tokens that AND joins at the top."""
    depths = list(_depths(tokens))
    if len(tokens) > 2 and tokens[0].token_type == TokenType.L_PAREN and all(depths[:-1]) and not depths[-1]:
        return clauses_of(tokens[1:-1])
    cuts = []
    is_in_between = False
    for place, token in enumerate(tokens):
        if depths[place]:
            continue
        if token.token_type == TokenType.OR:
            return [tokens]
        if token.token_type == TokenType.AND and not is_in_between:
            cuts.append(place)
        elif token.token_type in (TokenType.AND, TokenType.BETWEEN):
            is_in_between = token.token_type == TokenType.BETWEEN
    if not cuts:
        return [tokens]
    ends = zip([-1, *cuts], [*cuts, len(tokens)], strict=True)
    return [clause for before, after in ends for clause in clauses_of(tokens[before + 1 : after])]
