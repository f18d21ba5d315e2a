"""Sub-brick labels and statistic codes, as AFNI keeps them in a NIfTI extension or a .HEAD."""

import html
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

EXTENSION_CODE = 4
OUR_MARK = 'written_by="boldalign"'
_CODES = {"Correl": 2, "Ttest": 3, "Ftest": 4, "Zscore": 5, "Chisq": 6, "Beta": 7}
_ATTRIBUTE = re.compile(r'<AFNI_atr\b[^>]*?atr_name="(\w+)"[^>]*>([^<]*)</AFNI_atr>')
_ESCAPES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "'": "&apos;", "\n": "&#x0a;"}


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


def _element(name: str, kind: str, count: int, body: str) -> str:
    opening = f'<AFNI_atr\n  ni_type="{kind}"\n  ni_dimen="{count}"\n  atr_name="{name}" >'
    return f"{opening}\n {body}\n</AFNI_atr>\n"


def _string(name: str, text: str) -> str:
    return _element(name, "String", 1, f'"{escape(text)}"')


def extension_bytes(shape: Sequence[int], tags: Sequence[Tag]) -> bytes:
    """Write AFNI's NIfTI extension for a 4D float32 image. A time series needs no tags."""
    numbers = ",".join(map(str, [*shape, 1, 16]))  # five dimensions, and NIfTI's code for float32
    text = f"<?xml version='1.0' ?>\n<AFNI_attributes\n  NIfTI_nums=\"{numbers}\"\n  {OUR_MARK}\n"
    text += '  ni_form="ni_group" >\n'
    if tags:
        text += _string("BRICK_LABS", "~".join(tag.label.replace("~", "*") for tag in tags))
    codes: list[float] = []
    for index, tag in enumerate(tags):
        if tag.statistic:
            codes += [index, _CODES[tag.statistic], len(tag.parameters), *tag.parameters]
    if codes:
        text += _element("BRICK_STATAUX", "float", len(codes), " ".join(f"{c:.10g}" for c in codes))
        text += _string("BRICK_STATSYM", ";".join(tag.symbol for tag in tags))
    return (text + "</AFNI_attributes>\n\0").encode(errors="replace")


def extension_attributes(text: str) -> dict[str, Any]:
    """Read the attributes in an extension's text: strings whole, and numbers as lists of words."""
    return {
        name: html.unescape("".join(re.findall(r'"([^"]*)"', body))) or body.split()
        for name, body in _ATTRIBUTE.findall(text)
    }


def _statistics(words: Sequence[Any]) -> dict[int, tuple[str, tuple[float, ...]]]:
    """Read BRICK_STATAUX: for each statistic its sub-brick, code, count and parameters."""
    names = {code: name for name, code in _CODES.items()}
    statistics, at = {}, 0
    while at + 3 <= len(words):
        index, code, count = (int(float(word)) for word in words[at : at + 3])
        if code in names:
            statistics[index] = names[code], tuple(map(float, words[at + 3 : at + 3 + count]))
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
