"""What a pickle holds, and how the pickles of earlier releases open."""

from ._migrations import register_old_names
from ._stored import Caching, Stored, new_instance, reduce_by_name
