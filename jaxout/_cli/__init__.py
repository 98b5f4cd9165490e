"""The command line: arguments in, text and reports out."""

from jaxout._cli.entry import main
