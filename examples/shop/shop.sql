create table customers (id bigint primary key, name text not null);
create table orders (id bigint primary key, customer_id bigint not null, amount numeric(12, 2) not null);

insert into customers values (1, 'Ada'), (2, 'Grace');
insert into orders values (1, 1, 30.00), (2, 1, 12.50), (3, 2, 8.00), (4, 1, -5.00);
