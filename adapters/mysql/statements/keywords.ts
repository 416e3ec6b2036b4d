import { wordsOf } from './tokens.js'

/** The words that have a part in the syntax of a query. */
export const KEYWORDS = wordsOf(`against all and any as asc between binary boolean both by case char
  collate columns cross current day day_hour day_minute day_second decimal default delete desc distinct
  div double duplicate else empty end error escape except exists expansion false fetch first following
  for force from group having hour hour_minute hour_second ignore in index inner insert int integer
  intersect interval into is join key language lateral leading left like limit locked match member
  microsecond minute minute_second mode month natural nested next not nowait null of offset on only or
  order ordinality outer over partition path preceding quarter query range recursive regexp replace
  returning right rlike rollup row rows second select separator set share signed skip some
  straight_join table then ties trailing true unbounded union unknown unsigned update use using value values
  varchar week when where window with xor year year_month`)

/** These are calls even with no parentheses. */
export const BARE_CALLS =
  wordsOf(`current_date current_time current_timestamp current_user localtime
  localtimestamp utc_date utc_time utc_timestamp`)

/** These say how the server is to run a statement, and stand between its first word and the rest. */
export const MODIFIERS = wordsOf(`delayed high_priority ignore low_priority quick sql_big_result
  sql_buffer_result sql_cache sql_calc_found_rows sql_no_cache sql_small_result straight_join`)
