"""``python -m ryu_app`` is the ``pathfold`` command."""

from ryu_app.cli import main

main(prog_name="pathfold")
