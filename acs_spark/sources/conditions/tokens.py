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
"""An escape is a backslash before a code point in hexadecimal or in octal, or before any one character."""
_ESCAPED = {"0": "\0", "b": "\b", "n": "\n", "r": "\r", "t": "\t", "Z": "\x1a", "%": "\\%", "_": "\\_"}
"""Spark gives these escaped characters a meaning. % and _ keep their backslash, which a LIKE pattern needs."""


def too_deep() -> ScreeningError:
    """Make the error for a condition that is nested deeper than the limit."""
    return ScreeningError(
        f"--where is nested deeper than the limit of {limits.CONDITION_DEPTH} levels. Simplify it, or filter a "
        "DataFrame and screen that."
    )


def _unescaped(escape: re.Match[str]) -> str:
    """Return the text for which an escape stands."""
    code = escape[1]
    if len(code) == 1:
        return _ESCAPED.get(code, code)
    is_octal = len(code) == 3
    return chr(int(code, 8) if is_octal else int(code[1:], 16))


def read_strings_as_spark(tokens: Sequence[Any], text: str) -> None:
    """Give each string token of the `text` the value that Spark gives it. sqlglot has other rules for a backslash."""
    for token in tokens:
        if token.token_type != TokenType.STRING:
            continue
        between_quotes = text[token.start + 1 : token.end]
        if "\\" in between_quotes:
            value = _ESCAPE.sub(_unescaped, between_quotes)
            # The round trip through UTF-16 joins the two halves of a character such as an emoji.
            token.text = value.encode("utf-16", "surrogatepass").decode("utf-16")


def _depths(tokens: Sequence[Any]) -> Iterator[int]:
    """Yield the depth of each token, which is the number of brackets and CASE expressions that are open after it."""
    brackets = 0
    cases = 0
    for token in tokens:
        kind = token.token_type
        if kind in _OPENING:
            brackets += 1
        elif kind in _CLOSING:
            brackets -= 1
        elif kind == TokenType.CASE:
            cases += 1
        elif kind == TokenType.END and cases:
            cases -= 1
        if brackets > limits.CONDITION_DEPTH:
            raise too_deep()
        yield brackets + cases


def clauses_of(tokens: Sequence[Any]) -> list[Sequence[Any]]:
    """Cut a condition into its clauses, which are the runs of tokens that AND joins at the top."""
    depths = list(_depths(tokens))
    starts_with_bracket = len(tokens) > 2 and tokens[0].token_type == TokenType.L_PAREN
    if starts_with_bracket and all(depths[:-1]) and not depths[-1]:  # One pair of brackets holds everything.
        return clauses_of(tokens[1:-1])
    cuts = _joining_ands(tokens, depths)
    if not cuts:
        return [tokens]
    clauses = []
    start = 0
    for stop in [*cuts, len(tokens)]:
        clauses += clauses_of(tokens[start:stop])
        start = stop + 1
    return clauses


def _joining_ands(tokens: Sequence[Any], depths: Sequence[int]) -> list[int]:
    """Return the places of the ANDs that join clauses. There are none beside an OR at the top, which binds less."""
    places = []
    is_in_between = False  # The next AND belongs to a BETWEEN.
    for place, token in enumerate(tokens):
        if depths[place]:
            continue
        if token.token_type == TokenType.OR:
            return []
        if token.token_type == TokenType.BETWEEN:
            is_in_between = True
        elif token.token_type == TokenType.AND:
            if not is_in_between:
                places.append(place)
            is_in_between = False
    return places
