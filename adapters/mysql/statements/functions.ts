// The functions that come with MySQL or MariaDB. Neither server lists them in its catalog.
import type { Routine } from '../../../src/sql/catalog/facts.js'
import { wordsOf } from './tokens.js'

export const AGGREGATES = wordsOf(`avg bit_and bit_or bit_xor count group_concat json_arrayagg
  json_objectagg max min st_collect std stddev stddev_pop stddev_samp sum var_pop var_samp variance`)

/** Their results change with no write. */
export const DRIFTING = wordsOf(`curdate current_date current_time current_timestamp curtime lastval
  load_file localtime localtimestamp now sysdate utc_date utc_time utc_timestamp`)

const WITH_EFFECT = wordsOf('nextval setval')

const PURE =
  wordsOf(`abs acos add_months adddate addtime aes_decrypt aes_encrypt any_value ascii asin
  atan atan2 benchmark bin bin_to_uuid bit_count bit_length cast ceil ceiling char char_length
  character_length charset chr coalesce coercibility collation column_add column_check column_create
  column_delete column_exists column_get column_json column_list compress concat concat_ws
  connection_id conv convert convert_tz cos cot crc32 crc32c cume_dist current_role current_user
  database date date_add date_format date_sub datediff day dayname dayofmonth dayofweek dayofyear
  decode default degrees dense_rank elt encode encrypt exp export_set extract extractvalue field
  find_in_set first_value floor format format_bytes format_pico_time found_rows from_base64 from_days
  from_unixtime geomcollection geometrycollection geomfromtext get_format get_lock greatest grouping
  hex hour if ifnull inet6_aton inet6_ntoa inet_aton inet_ntoa insert instr interval is_free_lock
  is_ipv4 is_ipv4_compat is_ipv4_mapped is_ipv6 is_used_lock is_uuid isnull json_array
  json_array_append json_array_insert json_compact json_contains json_contains_path json_depth
  json_detailed json_equals json_exists json_extract json_insert json_keys json_length json_loose
  json_merge json_merge_patch json_merge_preserve json_normalize json_object json_overlaps json_pretty
  json_query json_quote json_remove json_replace json_schema_valid json_schema_validation_report
  json_search json_set json_storage_free json_storage_size json_table json_type json_unquote json_valid
  json_value lag last_day last_insert_id last_value lcase lead least left length lengthb linestring ln
  locate log log10 log2 lower lpad ltrim make_set makedate maketime mbrcontains mbrcoveredby mbrcovers
  mbrdisjoint mbrequals mbrintersects mbroverlaps mbrtouches mbrwithin md5 median microsecond mid minute
  mod month monthname multilinestring multipoint multipolygon name_const natural_sort_key nth_value
  ntile nullif nvl nvl2 oct octet_length ord password percent_rank percentile_cont percentile_disc
  period_add period_diff pi point polygon position pow power quarter quote radians rand random_bytes rank
  regexp_instr regexp_like regexp_replace regexp_substr release_all_locks release_lock repeat replace
  reverse right round row row_count row_number rpad rtrim schema sec_to_time second session_user sformat
  sha sha1 sha2 sign sin sleep soundex space sqrt str_to_date strcmp string_to_vector subdate substr
  substring substring_index subtime sys_guid system_user tan time time_format time_to_sec timediff
  timestamp timestampadd timestampdiff to_base64 to_char to_days to_seconds trim truncate ucase
  uncompress uncompressed_length unhex unix_timestamp updatexml upper user uuid uuid_short uuid_to_bin
  uuid_v4 uuid_v7 value values vec_distance vec_distance_cosine vec_distance_euclidean vec_fromtext
  vec_totext vector_dim vector_to_string version week weekday weekofyear weight_string year yearweek
  st_area st_asbinary st_asgeojson st_astext st_aswkb st_aswkt st_buffer st_centroid st_contains
  st_convexhull st_crosses st_difference st_dimension st_disjoint st_distance st_distance_sphere
  st_endpoint st_envelope st_equals st_exteriorring st_geohash st_geometryfromtext st_geometryn
  st_geometrytype st_geomfromgeojson st_geomfromtext st_geomfromwkb st_intersection st_intersects
  st_isclosed st_isempty st_issimple st_isvalid st_latfromgeohash st_latitude st_length
  st_linefromtext st_linestringfromtext st_longfromgeohash st_longitude st_makeenvelope
  st_numgeometries st_numpoints st_overlaps st_pointfromgeohash st_pointfromtext st_pointfromwkb
  st_pointn st_polyfromtext st_polygonfromtext st_simplify st_srid st_startpoint st_swapxy
  st_symdifference st_touches st_transform st_union st_within st_x st_y`)

export const PLAIN_ROUTINE: Routine = {
  reach: 0,
  takesRow: false,
  isAggregate: false,
  returnsSet: false,
  drifts: false,
  hasEffect: false,
}

export const BUILT_IN: ReadonlyMap<string, Routine> = new Map(
  [...PURE, ...AGGREGATES, ...DRIFTING, ...WITH_EFFECT].map((name) => [
    name,
    {
      ...PLAIN_ROUTINE,
      isAggregate: AGGREGATES.has(name),
      drifts: DRIFTING.has(name),
      hasEffect: WITH_EFFECT.has(name),
    },
  ]),
)
