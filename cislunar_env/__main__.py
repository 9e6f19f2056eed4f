"""`python -m cislunar_env` is the `cislunar` command."""

from cislunar_env.cli import main

if __name__ == "__main__":
    main()
