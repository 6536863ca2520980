"""caller.py knows who is calling; keyring.py has the tokens in force, which token_file.py reads."""
