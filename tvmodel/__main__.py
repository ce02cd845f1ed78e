"""`python -m tvmodel`."""

from tvmodel.cli import main

raise SystemExit(main())
