"""One module for each `dsse` command. They import numerical libraries only when called."""
