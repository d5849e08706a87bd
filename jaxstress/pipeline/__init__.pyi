from .stages import Decision as Decision
from .stages import Measurement as Measurement
from .stages import State as State
from .stages import decide as decide
from .stages import init as init
from .stages import measure as measure
from .stages import name_states as name_states
from .stages import step as step
