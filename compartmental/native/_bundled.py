"""What the bundled backends share beyond `compartmental.native`, mostly for their vector lanes.

None of it is public: it shows how runs are laid out in memory, which any release may change.
"""

from compartmental.compiler.dependencies import reached
from compartmental.compiler.timetable import TEST as EVENT_TEST
from compartmental.native.jit import pointers
from compartmental.native.jit.constants import constant
from compartmental.native.jit.intrinsics import (
    VECTOR_WIDTH,
    bits_of_float,
    float_of_bits,
    highest_bit,
    pointer_to,
)
from compartmental.native.jit.records import private
from compartmental.native.model import intervals
from compartmental.native.model.events import moved_in, replay_events
from compartmental.native.model.frames import read_tables, table_value
from compartmental.native.model.linking import system_with_enclose
from compartmental.native.model.stops import enclose, next_kink
from compartmental.native.model.system import (
    CROSSING_MARGIN,
    CROSSING_SLOT,
    CROSSING_TIMED,
    KINK_STATEFUL,
    TABLE_SLOT,
)
from compartmental.native.random.bits import minus_log, uniform_of_bits
from compartmental.native.simulate import runs as run_rows
from compartmental.native.simulate.loop import settle
from compartmental.native.simulate.results import finish, record
from compartmental.native.simulate.threads import TICKS
from compartmental.native.simulate.triggers import TriggerWatch, catch_triggers, start_watch
from compartmental.native.simulate.underflow import underflows, warn_of_underflow

__all__ = [
    "CROSSING_MARGIN",
    "CROSSING_SLOT",
    "CROSSING_TIMED",
    "EVENT_TEST",
    "KINK_STATEFUL",
    "TABLE_SLOT",
    "TICKS",
    "VECTOR_WIDTH",
    "TriggerWatch",
    "bits_of_float",
    "catch_triggers",
    "constant",
    "enclose",
    "finish",
    "float_of_bits",
    "highest_bit",
    "intervals",
    "minus_log",
    "moved_in",
    "next_kink",
    "pointer_to",
    "pointers",
    "private",
    "reached",
    "read_tables",
    "record",
    "replay_events",
    "run_rows",
    "settle",
    "start_watch",
    "system_with_enclose",
    "table_value",
    "underflows",
    "uniform_of_bits",
    "warn_of_underflow",
]
