"""What fills each measured table of the manual. The headline's come first, and the slowest last."""

from experiments.tables import caches, overview, powell, rivals, shipped

PARTS = [*overview.PARTS, *powell.PARTS, *shipped.PARTS, *caches.PARTS, *rivals.PARTS]
