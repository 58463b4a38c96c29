"""An open EPANET project, in m3/h and metres. The only module that calls EPANET's binding."""

import ctypes
from collections.abc import Iterable
from functools import cache
from itertools import islice, repeat
from pathlib import Path
from typing import Any, NamedTuple, Self

import epanet
import numpy as np
from epanet_plus import EpanetConstants as EN

from twin.arrays import Flags, Floats, Ints
from twin.hydraulics.errors import ModelError
from twin.hydraulics.inp import ModelText
from twin.hydraulics.scratch import epanet_folder

__all__ = ["EN", "Control", "Flags", "Floats", "Ints", "Project"]


KW_PER_HP = 0.7457
# One cubic foot a second in each flow unit, from EN_CFS to EN_CMS, as EPANET rounds it.
_PER_CFS = (1.0, 448.831, 0.64632, 0.5382, 1.9837, 28.317, 1699.0, 2.4466, 101.94, 2446.6, 0.028317)
ACTIVE = 2  # the status of a valve that regulates; 0 is closed and 1 is open
SHUT_BY_TANK, SHORT_OF_FLOW, SHORT_OF_PRESSURE = 1, 6, 7  # states of a link (EN_PUMP_STATE) that the binding leaves out
UNBALANCED, UNSTABLE = 1, 2  # EPANET's warnings that its iteration did not converge
FIRST_ERROR_CODE = 100  # lower codes are warnings


class Control(NamedTuple):
    """A simple control, as the toolkit takes it: `link` and `node` count from 1."""

    kind: int
    link: int
    setting: float
    node: int
    level: float  # a pressure or a tank's level in m; for a timed control, its time in seconds


@cache
def _array_functions() -> ctypes.CDLL | None:
    """EPANET's own array functions, where the binding's library exports them.

    The binding's numpy getters never free their result, its list forms are several times slower, and its
    `getstatistic` cannot be called.
    """
    try:
        library = ctypes.CDLL(epanet.__file__)
        for getter in (library.EN_getnodevalues, library.EN_getlinkvalues, library.EN_getstatistic):
            getter.argtypes = [ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p]
        library.EN_setnodevalues.argtypes = [ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p]
    except (OSError, AttributeError):
        return None
    return library


class Project:
    """A model opened in a private folder. EPANET counts nodes and links from 1; arrays count from 0."""

    def __init__(self, text: ModelText) -> None:
        self.text = text
        self._folder = epanet_folder()
        self._report = Path(self._folder.name, "model.rpt")
        self._library = _array_functions()
        self._handle: int | None = epanet.EN_createproject()[1]
        self._solving = False
        self._refused_node = ctypes.byref(ctypes.c_int())  # where EPANET puts the index of a value that it refuses
        model = Path(self._folder.name, "model.inp")
        model.write_text(text.ascii + "\n", encoding="ascii")
        self._must("open", str(model), str(self._report), "")
        self._use_metric_units()
        self.call("setstatusreport", 0)
        self.call("setreport", "MESSAGES NO")
        self._size_buffers()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._release()
        self._folder.cleanup()

    def call(self, function: str, *arguments: object) -> Any:
        """The results of the toolkit's `EN_<function>`: nothing, one value or a tuple. Raises ModelError."""
        code, *results = self.attempt(function, *arguments)
        if code >= FIRST_ERROR_CODE:
            message = epanet.EN_geterror(code)[-1]
            raise ModelError(f"{self.text.name}: EPANET refused {function}{arguments}: {message}.")
        return results[0] if len(results) == 1 else tuple(results)

    def attempt(self, function: str, *arguments: object) -> tuple[Any, ...]:
        """EPANET's code, then the results."""
        if self._handle is None:
            raise ModelError(f"{self.text.name} has been closed. Solve it inside its `with` block.")
        result = getattr(epanet, "EN_" + function)(self._handle, *arguments)
        return result if isinstance(result, tuple) else (result,)

    def each(self, function: str, *arguments: Iterable[int]) -> list[Any]:
        """A getter's result for each index: one value or a tuple. Much quicker than a `call` for each."""
        if not (results := list(map(getattr(epanet, "EN_" + function), repeat(self._open_handle()), *arguments))):
            return []
        codes, *columns = zip(*results, strict=True)
        if max(codes) >= FIRST_ERROR_CODE:
            raise ModelError(f"{self.text.name}: EPANET refused {function}: {epanet.EN_geterror(max(codes))[-1]}.")
        return list(columns[0] if len(columns) == 1 else zip(*columns, strict=True))

    def open_hydraulics(self) -> None:
        """Has EPANET check the network. No element can be added after this."""
        self._must("openH")
        self._solving = True
        self._size_buffers()

    def balances(self, trials: int) -> bool:
        """Solve the current step. False if EPANET failed, or needed more than `trials`."""
        code = epanet.EN_runH(self._open_handle())[0]
        if not code:
            return True
        if code == UNBALANCED or code >= FIRST_ERROR_CODE:
            return False
        if self._library is None:
            return bool(code != UNSTABLE)
        # Any other warning hides one of instability.
        iterations = ctypes.c_double()
        self._library.EN_getstatistic(self._handle, EN.EN_ITERATIONS, ctypes.byref(iterations))
        return iterations.value <= trials

    def node_values(self, code: int) -> Floats:
        if self._library is None:
            return np.array(self.call("getnodevalues", code))
        self._library.EN_getnodevalues(self._open_handle(), code, self._node_address)
        return self._node_buffer.copy()

    def link_values(self, code: int) -> Floats:
        if self._library is None:
            return np.array(self.call("getlinkvalues", code))
        self._library.EN_getlinkvalues(self._open_handle(), code, self._link_address)
        return self._link_buffer.copy()

    def some_link_values(self, links: list[int], codes: list[int]) -> list[float]:
        """One value of each link. For a few links at every step, this is much quicker than `link_values` or `each`."""
        return [value for _, value in map(epanet.EN_getlinkvalue, repeat(self._open_handle()), links, codes)]

    def set_node_values(self, code: int, values: Floats) -> None:
        self._node_buffer[:] = values
        if self._library is None or self._library.EN_setnodevalues(
            self._open_handle(), code, self._node_address, self._refused_node
        ):
            self.call("setnodevalues", code, self._node_buffer.tolist())

    def control(self, index: int) -> Control:
        control = Control(*self.call("getcontrol", index))
        if self.call("getlinktype", control.link) != EN.EN_GPV:
            return control
        # EPANET gives the index of the valve's curve, whether the control opens or closes it.
        closes = next(islice(self.text.rows("CONTROLS"), index - 1, None))[2].upper().startswith("CLOSED")
        return control._replace(setting=EN.EN_SET_CLOSED if closes else EN.EN_SET_OPEN)

    def metric_setting(self, link: int, setting: float) -> float:
        """A link's setting, from the units of the model's text."""
        kind = self.call("getlinktype", link)
        if kind in (EN.EN_PRV, EN.EN_PSV, EN.EN_PBV):
            return setting * self._m_per_unit
        return setting * self._m3_per_h_per_unit if kind == EN.EN_FCV else setting

    def _open_handle(self) -> int:
        if self._handle is None:
            raise ModelError(f"{self.text.name} has been closed. Solve it inside its `with` block.")
        return self._handle

    def _size_buffers(self) -> None:
        self._node_buffer = np.zeros(self.call("getcount", EN.EN_NODECOUNT))
        self._link_buffer = np.zeros(self.call("getcount", EN.EN_LINKCOUNT))
        self._node_address, self._link_address = self._node_buffer.ctypes.data, self._link_buffer.ctypes.data

    def _use_metric_units(self) -> None:
        flow_units, required_pressure = self.call("getflowunits"), self.call("getdemandmodel")[2]
        kw_per_unit = KW_PER_HP if flow_units < EN.EN_LPS else 1.0
        self.call("setflowunits", EN.EN_CMH)
        self.call("setoption", EN.EN_PRESS_UNITS, EN.EN_METERS)
        self._m3_per_h_per_unit = _PER_CFS[EN.EN_CMH] / _PER_CFS[flow_units]
        self._m_per_unit: float = self.call("getdemandmodel")[2] / required_pressure
        # EPANET leaves a constant-power pump's rating unconverted, so it is set again from the text.
        for row in self.text.rows("PUMPS"):
            keywords = [field.upper()[:4] for field in row[3:-1]]
            if "POWE" in keywords and "HEAD" not in keywords:
                code, link = self.attempt("getlinkindex", row[0])
                if not code:
                    power_kw = float(row[4 + keywords.index("POWE")]) * kw_per_unit
                    self.call("setlinkvalue", link, EN.EN_PUMP_POWER, power_kw)

    def _must(self, function: str, *arguments: object) -> None:
        code = self.attempt(function, *arguments)[0]
        if code < FIRST_ERROR_CODE:
            return
        self._release()  # flushes the report
        report = self._report.read_text(encoding="ascii", errors="replace") if self._report.exists() else ""
        self._folder.cleanup()
        raise self.text.refusal(report, epanet.EN_geterror(code)[-1])

    def _release(self) -> None:
        if self._handle is not None:
            if self._solving:
                epanet.EN_closeH(self._handle)
            epanet.EN_close(self._handle)
            epanet.EN_deleteproject(self._handle)
            self._handle = None
