"""What `ssa`, `chain-binomial` and `final-size` need for their vector lanes.

None of it is public: it shows how runs are laid out in memory, which any release may change.
"""

from compartmental.compiler import timetable
from compartmental.compiler.codegen.inlining import (
    assignments,
    can_inline,
    needed_slots,
    separate_powers,
)
from compartmental.compiler.dependencies import reached
from compartmental.compiler.parts import Parts, independent_parts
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
from compartmental.native.model.events import fire_pending, moved_in
from compartmental.native.model.frames import first_after, read_tables, table_value
from compartmental.native.model.linking import ragged, system_with_enclose
from compartmental.native.model.moves import source_slot, target_slot
from compartmental.native.model.pending import check_triggers, note_schedule_done, set_pending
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
    "Parts",
    "TriggerWatch",
    "assignments",
    "bits_of_float",
    "can_inline",
    "catch_triggers",
    "check_triggers",
    "copy",
    "enclose",
    "fire_pending",
    "first_after",
    "float_of_bits",
    "highest_bit",
    "independent_parts",
    "intervals",
    "minus_log",
    "moved_in",
    "needed_slots",
    "note_schedule_done",
    "pointer_to",
    "pointers",
    "private",
    "ragged",
    "reached",
    "read_tables",
    "run_rows",
    "separate_powers",
    "set_pending",
    "settle",
    "source_slot",
    "start_watch",
    "system_with_enclose",
    "table_value",
    "target_slot",
    "timetable",
    "uniform_of_bits",
]
