from .checks import check_readings as check_readings
from .reader import read_with_account as read_with_account
from .sensors import Sensors as Sensors
from .stream import Stream as Stream
