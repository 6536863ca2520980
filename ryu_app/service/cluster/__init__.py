"""leadership.py elects the controller that may change the state; following.py keeps the others' in step."""
