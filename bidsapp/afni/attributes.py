"""Attributes, such as labels and statistic codes, as AFNI keeps them in NIfTI or in a .HEAD."""

import html
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

EXTENSION_CODE = 4
OUR_MARK = 'written_by="boldalign"'
STATISTIC_CODES = {"Correl": 2, "Ttest": 3, "Ftest": 4, "Zscore": 5, "Chisq": 6, "Beta": 7}
STATISTIC_NAMES = {code: name for name, code in STATISTIC_CODES.items()}
_ATTRIBUTE = re.compile(r'<AFNI_atr\b[^>]*?atr_name="(\w+)"[^>]*>([^<]*)</AFNI_atr>')
_ESCAPES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "'": "&apos;", "\n": "&#x0a;"}

# Each is a string, or numbers that are all integers or all floats.
Attributes = dict[str, str | list[int] | list[float]]


@dataclass(frozen=True)
class Tag:
    """A sub-brick's label and, if it is a statistic, its null distribution.

    Attributes
    ----------
    label : str
        Such as `Face#0_Tstat`.
    statistic : str
        AFNI's name for the distribution, such as `Ttest`; empty for none.
    parameters : tuple of float
        The distribution's parameters, such as its degrees of freedom.
    """

    label: str
    statistic: str = ""
    parameters: tuple[float, ...] = ()

    @property
    def symbol(self) -> str:
        """The distribution as BRICK_STATSYM writes it, such as `Ftest(2,230)`."""
        inside = ",".join(f"{value:.10g}" for value in self.parameters)
        return f"{self.statistic}({inside})" if self.statistic else "none"


def escape(text: str) -> str:
    """Escape text for an XML value as AFNI does, new lines included."""
    return text.translate(str.maketrans(_ESCAPES))


def tag_attributes(tags: Sequence[Tag]) -> Attributes:
    """Give the attributes of the sub-bricks' labels and statistics. A time series has no tags."""
    attributes: Attributes = {}
    if tags:
        attributes["BRICK_LABS"] = "~".join(tag.label.replace("~", "*") for tag in tags)
    codes: list[float] = []
    for index, tag in enumerate(tags):
        if tag.statistic:
            codes += [index, STATISTIC_CODES[tag.statistic], len(tag.parameters), *tag.parameters]
    if codes:
        attributes["BRICK_STATAUX"] = [float(code) for code in codes]
        attributes["BRICK_STATSYM"] = ";".join(tag.symbol for tag in tags)
    return attributes


def _numbers(values: Sequence[float]) -> str:
    return " ".join(f"{value:.10g}" for value in values)


def extension_bytes(shape: Sequence[int], attributes: Attributes, marked: bool) -> bytes:
    """Write AFNI's NIfTI extension for a float32 image, with `OUR_MARK` if `marked`."""
    numbers = ",".join(map(str, [*(*shape, 1, 1)[:5], 16]))  # 16 is NIfTI's code for float32
    text = f"<?xml version='1.0' ?>\n<AFNI_attributes\n  NIfTI_nums=\"{numbers}\"\n"
    text += f"  {OUR_MARK}\n" * marked + '  ni_form="ni_group" >\n'
    for name, value in attributes.items():
        if isinstance(value, str):
            kind, count, body = "String", 1, f'"{escape(value)}"'
        else:
            kind = "int" if isinstance(value[0], int) else "float"
            count, body = len(value), _numbers(value)
        text += f'<AFNI_atr\n  ni_type="{kind}"\n  ni_dimen="{count}"\n  atr_name="{name}" >\n'
        text += f" {body}\n</AFNI_atr>\n"
    return (text + "</AFNI_attributes>\n\0").encode(errors="replace")


def head_bytes(attributes: Attributes) -> bytes:
    """Write a .HEAD. A string's count is of its bytes, with the ~ that ends it."""
    text = ""
    for name, value in attributes.items():
        if isinstance(value, str):
            line = re.sub(r"[\r\n]", " ", value)
            kind, count, body = "string", len(line.encode(errors="replace")) + 1, f"'{line}~"
        else:
            kind, count = "integer" if isinstance(value[0], int) else "float", len(value)
            body = "\n".join(f" {_numbers(value[at : at + 5])}" for at in range(0, count, 5))
        text += f"\ntype = {kind}-attribute\nname = {name}\ncount = {count}\n{body}\n"
    return text.encode(errors="replace")


def extension_attributes(text: str) -> dict[str, Any]:
    """Read the attributes in an extension's text: strings whole, and numbers as lists of words."""
    return {
        name: html.unescape("".join(re.findall(r'"([^"]*)"', body))) or body.split()
        for name, body in _ATTRIBUTE.findall(text)
    }


def _statistics(words: Sequence[Any]) -> dict[int, tuple[str, tuple[float, ...]]]:
    """Read BRICK_STATAUX: for each statistic its sub-brick, code, count and parameters."""
    statistics, at = {}, 0
    while at + 3 <= len(words):
        index, code, count = (int(float(word)) for word in words[at : at + 3])
        if name := STATISTIC_NAMES.get(code):
            statistics[index] = name, tuple(map(float, words[at + 3 : at + 3 + count]))
        at += 3 + max(count, 0)
    return statistics


def read_tags(attributes: Mapping[str, Any], count: int) -> list[Tag]:
    """Tag `count` sub-bricks. Labels for another count are stale, and give way to numbers."""
    text = attributes.get("BRICK_LABS")
    labels = text.rstrip("~").split("~") if isinstance(text, str) else []
    if len(labels) != count:
        return [Tag(f"#{index}") for index in range(count)]
    try:
        statistics = _statistics(attributes.get("BRICK_STATAUX", []))
    except (ValueError, TypeError, OverflowError):
        statistics = {}
    return [Tag(label, *statistics.get(index, ("", ()))) for index, label in enumerate(labels)]
