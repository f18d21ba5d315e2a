"""3dDeconvolve's numbered stimuli, as its flags describe them."""

from dataclasses import dataclass, field

from bidsapp.afni.flags import CommandLine, Option
from bidsapp.errors import UsageError
from bidsapp.messages import warn
from bidsapp.methods.design import MAX_REGRESSORS
from bidsapp.methods.responses import Response, parse_response

TIMED = ("-stim_times", "-stim_times_AM1", "-stim_times_AM2", "-stim_times_IM")
_CLOCKS = ("-local_times", "-global_times", "-guess_times")
_FOR_FILES = ("-stim_base", "-stim_minlag", "-stim_maxlag", "-stim_nptr")
_SETTINGS = (*_FOR_FILES, "-stim_label", "-iresp", "-sresp")


@dataclass(frozen=True)
class Stimulus:
    """`source` is the option that defines it. One from a -stim_file has no `response`."""

    number: int
    source: Option
    response: Response | None
    clock: str
    settings: dict[str, Option] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"'{self.source.flag} {self.number} {self.file[:80]}'"

    @property
    def file(self) -> str:
        return self.source.values[1]

    @property
    def label(self) -> str:
        return self.text("-stim_label") or f"Stim#{self.number}"

    def text(self, flag: str) -> str:
        return self.settings[flag].values[1] if flag in self.settings else ""

    def _integer(self, flag: str, least: int) -> int:
        return self.settings[flag].integer(1, least) if flag in self.settings else least

    @property
    def lags(self) -> tuple[int, int]:
        return self._integer("-stim_minlag", 0), self._integer("-stim_maxlag", 0)

    @property
    def points_per_tr(self) -> int:
        return self._integer("-stim_nptr", 1)


def _response(option: Option, peak: Option | None) -> Response | None:
    if option.flag not in TIMED:
        return None
    response = parse_response(option.values[2])
    if response.uses_duration and not response.name.startswith("dm"):
        raise UsageError(f"In '{option}', the model is not AFNI's. Use SPMG1, SPMG2 or dmUBLOCK.")
    return response.normalized(peak.number()) if peak else response


def _number(option: Option, count: int) -> int:
    if not 1 <= option.integer() <= count:
        raise UsageError(f"'{option}' names a stimulus outside 1..{count}. Mend -num_stimts.")
    return option.integer()


def _define(line: CommandLine, count: int) -> dict[int, Stimulus]:
    """The clock and -basis_normall hold for the stimuli that come after them."""
    stimuli: dict[int, Stimulus] = {}
    clock, peak, unused = "-guess_times", None, []
    for option in line.options:
        if option.flag in (*_CLOCKS, "-basis_normall"):
            unused.append(option)
            clock, peak = (option.flag, peak) if option.flag in _CLOCKS else (clock, option)
        elif option.flag in (*TIMED, "-stim_file"):
            number = _number(option, count)
            if number in stimuli:
                raise UsageError(f"{stimuli[number]} and '{option}' share a number. Change one.")
            stimuli[number] = Stimulus(number, option, _response(option, peak), clock)
            unused = [] if option.flag in TIMED else unused
    for option in unused:
        warn(f"'{option}' has no effect, as it holds only for a -stim_times that comes after it.")
    return stimuli


def _check(stimulus: Stimulus) -> None:
    settings, response = stimulus.settings, stimulus.response
    idle = (*stimulus.lags, stimulus.points_per_tr, "-stim_base" in settings) == (0, 0, 1, False)
    if response and not idle:
        flags = " and ".join(flag for flag in _FOR_FILES if flag in settings)
        raise UsageError(f"Only a -stim_file takes {flags}; remove it from {stimulus}.")
    if response and response.uses_duration and {"-iresp", "-sresp"} & set(settings):
        raise UsageError(f"{response.name} has no single curve; remove its -iresp and -sresp.")
    if stimulus.source.flag == "-stim_times_IM" and {"-iresp", "-sresp"} & set(settings):
        warn(f"The -iresp and -sresp of {stimulus} are those of its first event alone.")
    if not stimulus.label.isprintable():
        raise UsageError(f"The label {stimulus.label!r} has control characters. Remove them.")


def read_stimuli(line: CommandLine) -> list[Stimulus]:
    """Give the stimuli in the order of their numbers."""
    count = line.integer("-num_stimts", 0, high=MAX_REGRESSORS)
    stimuli = _define(line, count)
    if missing := [number for number in range(1, count + 1) if number not in stimuli]:
        raise UsageError(
            f"-num_stimts is {count}, but stimulus {missing[0]} has no -stim_file or -stim_times."
        )
    for option in line.all(*_SETTINGS):
        settings = stimuli[_number(option, count)].settings
        if settings.get(option.flag, option) != option:
            warn(f"'{option}' replaces '{settings[option.flag]}'.")
        settings[option.flag] = option
    for stimulus in stimuli.values():
        _check(stimulus)
    return [stimuli[number] for number in sorted(stimuli)]
