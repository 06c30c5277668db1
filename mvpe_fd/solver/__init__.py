"""From one state to the next: scaling, Newton's method, linear solvers and step retries."""
