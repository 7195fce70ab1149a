"""``python -m dmpc_koopman`` is the ``dmpc-koopman`` command."""

from dmpc_koopman.cli import main

if __name__ == "__main__":
    main()
