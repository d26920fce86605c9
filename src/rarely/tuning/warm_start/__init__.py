"""A pilot that starts from the method of a neighbouring problem, as in numerical continuation.

A method that was tuned for one value of a parameter is several times worse a few percent away, and knows of
no route that opens there. So it is not reused. It guides a smaller search of the new problem, which looks for
routes as a whole pilot does, and the method is fitted anew to what that finds. At any surprise the whole
pilot takes over, and so it does if the runs are not to be trusted.

Begin with `choice`.
"""
