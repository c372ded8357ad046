"""What the data do to a field.

`mean` computes the kriged mean, and `data_checks` warns of data that do not suit the model. `leave_out`
predicts each datum from the others, and `coefficients` estimates the trend. `magnified` measures the error
that is left in the covariance of a draw after kriging, for any generator. `stored_kernel` bounds what a
file's copy of a user's kernel adds to that.
"""
