-- The large orders.
select order_id
from {raw_orders}
where amuont > 100
