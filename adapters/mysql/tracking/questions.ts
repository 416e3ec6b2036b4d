// The queries that tracking sends itself.
import type { KnownSchemas, News } from '../../../src/sql/catalog/facts.js'
import { untraced } from '../../../src/telemetry/span.js'
import { systemClock } from '../../../src/time/system-clock.js'
import type { Row } from '../catalog/facts.js'
import { type Ask, readCatalog } from '../catalog/read.js'
import type { Client, ClientClass, Command, Config } from './internals.js'

/** One copy of mysql2, without our wrappers. */
export interface Driver {
  readonly Client: ClientClass
  send(client: Client, command: Command): unknown
}

/** What a server says of itself and of one session. */
export interface Greeting {
  /** Tells the server from all others. It includes the role, since each sees its own catalog. */
  readonly name: string
  readonly version: number
  readonly isMariaDb: boolean
  readonly hasAnsiQuotes: boolean | undefined
  readonly readsUncommitted: boolean
  /** `sql_select_limit` cuts every result short, though no LIMIT says so. */
  readonly cutsResults: boolean
  /** Its role may have only so many connections, all of which the app may need. */
  readonly isLimited: boolean
}

// It reads no table, so it begins no transaction and waits for no lock. The LIMIT overrides any
// `sql_select_limit`, and the two kinds of server have different names for the isolation level.
export const GREETING = `SELECT @@version, @@sql_mode, @@sql_select_limit,
  /*!50720 @@transaction_isolation, */ /*M! @@tx_isolation, */ @@max_user_connections,
  CURRENT_USER(), @@hostname, @@port, @@server_id, @@datadir LIMIT 1`

/** The longest that a read of the catalog is expected to take. */
export const CATALOG_MS = 60_000
const NO_LIMIT = ' LIMIT 18446744073709551615'

export function greetingIn([row = []]: readonly Row[]): Greeting {
  const [version, mode, limit, isolation, connections] = row.map((one) => one ?? '')
  const numbers = /^(\d+)\.(\d+)\.(\d+)/.exec(version ?? '')?.slice(1) ?? []
  return {
    // Two connections may spell other letters differently.
    name: JSON.stringify(row.slice(-5)).replace(/[^ -~]+/g, '?'),
    version: numbers.reduce((sum, one) => sum * 100 + Number(one), 0),
    isMariaDb: /mariadb/i.test(version ?? ''),
    hasAnsiQuotes: /ANSI_QUOTES/.test(mode ?? ''),
    readsUncommitted: /UNCOMMITTED/.test(isolation ?? ''),
    cutsResults: Number(limit) < 2 ** 31 - 1,
    isLimited: Number(connections) > 0,
  }
}

const typeCast = (field: { string(encoding: string): string | null }) => field.string('utf8')

/** Its rows are lists of texts, whatever options the app has set. */
export function question(
  { Client }: Driver,
  { config }: Client,
  sql: string,
  answered: (error: Error | null, rows: Row[]) => void,
): Command {
  const options = { sql, rowsAsArray: true, nestTables: false, typeCast }
  return Client.createQuery(
    options,
    (error, rows) => answered(error, rows as Row[]),
    undefined,
    config,
  )
}

/** `ask` is given each text with a LIMIT, which overrides any `sql_select_limit`. */
export async function askForNews(ask: Ask, known: KnownSchemas): Promise<News> {
  const { name } = greetingIn(await ask(GREETING))
  const whole: Ask = (sql) => ask(sql.startsWith('SELECT') ? sql + NO_LIMIT : sql)
  return { database: name, ...(await readCatalog(whole, known)) }
}

/** The library's own connections. */
export const unobserved = new WeakSet<object>()

/**
 * Reads the catalog over a connection of its own, which can be done at any time and holds up no
 * query of the app's.
 */
export async function askApart(driver: Driver, given: Config, known: KnownSchemas): Promise<News> {
  if (typeof given.stream === 'object') throw new Error('its connection has a stream of its own')
  const config = Object.create(
    Object.getPrototypeOf(given) as object,
    Object.getOwnPropertyDescriptors(given),
  ) as Config
  // The app's schema may have been dropped, and its character set may lack some name's letters.
  Object.assign(config, { pool: undefined, database: undefined, debug: false, charsetNumber: 45 })
  const own = untraced(() => new driver.Client({ config })).on('error', () => {})
  unobserved.add(own)
  const cancel = systemClock.after(CATALOG_MS, () => own.stream.destroy())
  own.stream.once('close', cancel)
  const ask: Ask = (sql) =>
    new Promise((resolve, reject) =>
      own.addCommand(
        question(driver, own, sql, (error, rows) => (error ? reject(error) : resolve(rows))),
      ),
    )
  return askForNews(ask, known).finally(() => own.end(() => {}))
}
