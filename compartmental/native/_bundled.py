"""What `ssa`, `chain-binomial` and `final-size` need for their vector lanes.

None of it is public: it shows how runs are laid out in memory, which any release may change.
"""

from compartmental.compiler.codegen.inlining import assignments, can_inline, needed_slots
from compartmental.compiler.dependencies import reached
from compartmental.compiler.timetable import TEST as EVENT_TEST
from compartmental.native.jit import pointers
from compartmental.native.jit.intrinsics import (
    VECTOR_WIDTH,
    bits_of_float,
    copy,
    float_of_bits,
    highest_bit,
    pointer_to,
)
from compartmental.native.jit.records import private
from compartmental.native.model import intervals
from compartmental.native.model.frames import read_tables, table_value
from compartmental.native.model.linking import system_with_enclose
from compartmental.native.model.stops import enclose
from compartmental.native.model.system import TABLE_SLOT
from compartmental.native.random.bits import minus_log, uniform_of_bits
from compartmental.native.simulate import runs as run_rows
from compartmental.native.simulate.loop import settle
from compartmental.native.simulate.steps import SAME_STEP_END
from compartmental.native.simulate.threads import TICKS
from compartmental.native.simulate.triggers import TriggerWatch, catch_triggers, start_watch

__all__ = [
    "EVENT_TEST",
    "SAME_STEP_END",
    "TABLE_SLOT",
    "TICKS",
    "VECTOR_WIDTH",
    "TriggerWatch",
    "assignments",
    "bits_of_float",
    "can_inline",
    "catch_triggers",
    "copy",
    "enclose",
    "float_of_bits",
    "highest_bit",
    "intervals",
    "minus_log",
    "needed_slots",
    "pointer_to",
    "pointers",
    "private",
    "reached",
    "read_tables",
    "run_rows",
    "settle",
    "start_watch",
    "system_with_enclose",
    "table_value",
    "uniform_of_bits",
]
