"""`python -m nsplightning` is the `nsp` command."""

from nsplightning.cli.main import main

raise SystemExit(main())
