import { type Check, fields, invalid, isRecord, listOf, text } from '../options/check.js'
import { type Duration, positiveDuration } from '../options/duration.js'
import { bareName } from './catalog/catalog.js'

/** The tables that a function or trigger touches. `{}` means none. */
export interface TableAccess {
  /** Default: none. */
  reads?: readonly string[]
  /** Their cascades and triggers are added from the catalog. Default: none. */
  writes?: readonly string[]
  /** For a trigger, the columns that it sets in its own row. Default: any of them. */
  columns?: readonly string[]
}

export interface Declaration {
  readonly reads: readonly string[]
  readonly writes: readonly string[]
  readonly columns: readonly string[] | undefined
}

export interface TrackOptions {
  /**
   * What the app's own functions, procedures and operators touch, by name. Default: each counts as
   * reading every table, and unless it is `STABLE` or `IMMUTABLE`, as writing every table too.
   *
   * Warning: a table that is left out here can be served out of date.
   */
  functions?: Readonly<Record<string, TableAccess>>
  /**
   * What triggers write besides the row that fired them, by the trigger's name. Declaring a trigger's
   * function in `functions` does the same. Default: each counts as writing every table.
   */
  triggers?: Readonly<Record<string, TableAccess>>
  /**
   * Tables whose reads tag nothing and whose writes invalidate nothing, such as sessions, logs and
   * queues. Default: none.
   *
   * Warning: what a response shows from these tables can be as old as its `ttl`.
   */
  ignore?: readonly string[]
  /** After this long, the next query checks the catalog for a migration from outside the app. Default `'1m'`. */
  catalogTtl?: Duration
  /**
   * How long a commit on a connection that the app holds may wait for the other processes to confirm
   * its invalidation. After that, the responses to write requests wait in its place. Default `'100ms'`.
   */
  confirmTimeout?: Duration
}

const tables: Check<string[]> = (value, name) =>
  listOf(text, "['products']")(value, name).map(bareName)
const checkAccess = fields({
  reads: tables,
  writes: tables,
  columns: listOf(text, "['updated_at']"),
})

const declarations: Check<Map<string, Declaration>> = (value, option) => {
  if (!isRecord(value))
    throw invalid(option, value, "Use tables by name: { audit: { writes: ['audit_log'] } }.")
  return new Map(
    Object.entries(value).map(([name, given]) => {
      if (name.includes('.'))
        throw invalid(
          `a key of ${option}`,
          name,
          'Leave out the schema, and list what all of that name touch.',
        )
      const { reads = [], writes = [], columns } = checkAccess(given, `${option}['${name}']`)
      return [name, { reads, writes, columns }]
    }),
  )
}

const check = fields({
  functions: declarations,
  triggers: declarations,
  ignore: listOf(text, "['sessions']"),
  catalogTtl: positiveDuration,
  confirmTimeout: positiveDuration,
})

export function checkTrackOptions(options: unknown, name: string) {
  const none = new Map<string, Declaration>()
  const {
    functions = none,
    triggers = none,
    ignore = [],
    catalogTtl = 60_000,
    confirmTimeout = 100,
  } = check(options, name)
  return { functions, triggers, ignore, catalogTtl, confirmTimeout }
}

export type TrackSettings = ReturnType<typeof checkTrackOptions>
