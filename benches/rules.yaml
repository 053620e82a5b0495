kindling:
  interceptors:
    clean_lines:
      pre:
        - { type: validate.not_null, columns: [l_orderkey, l_partkey, l_suppkey], on: bronze_lines, on_fail: quarantine }
        - { type: validate.range, column: l_quantity, min: 1, max: 50, on: bronze_lines, on_fail: quarantine }
        - { type: validate.range, column: l_discount, min: 0, max: 0.1, on: bronze_lines, on_fail: quarantine }
        - { type: validate.range, column: l_extendedprice, min: 0, on: bronze_lines, on_fail: quarantine }
        - { type: validate.one_of, column: l_shipmode, values: [AIR, REG AIR, FOB, MAIL, RAIL, SHIP, TRUCK], on: bronze_lines, on_fail: quarantine }
        - { type: validate.matches, column: l_returnflag, pattern: "^[ANR]$", on: bronze_lines, on_fail: quarantine }
        - { type: validate.length, column: l_comment, min: 1, max: 44, on: bronze_lines, on_fail: quarantine }
        - { type: validate.expect, sql: l_receiptdate >= l_shipdate, on: bronze_lines, on_fail: quarantine }
  profiles:
    vectors:
      entities:
        silver.lines: { properties: { delta.enableDeletionVectors: "true" } }
