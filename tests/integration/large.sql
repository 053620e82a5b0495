-- `{least}` is a variable of the pipe.
select id, amount
from {raw_a}
where amount >= {least}
