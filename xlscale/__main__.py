"""``python -m xlscale`` runs the command."""

from xlscale.cli import main

if __name__ == "__main__":
    main(prog_name="xlscale")
