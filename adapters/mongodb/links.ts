// MongoDB's transactions belong to sessions and not to connections. So a client has one link for each
// database, and each transaction has links of its own.
import type { EventEmitter } from 'node:events'
import { BoundedMap } from '../../src/eviction/bounded-map.js'
import { asStoreCall } from '../../src/flight/run-context.js'
import type { KnownSchemas, News } from '../../src/sql/catalog/facts.js'
import type { Link, Status } from '../../src/sql/driver.js'
import { untraced } from '../../src/telemetry/span.js'
import { readCatalog } from './catalog.js'

export interface Client {
  readonly options?: { readonly credentials?: { readonly username?: string } }
  db(name: string): { command(command: object, options: object): Promise<unknown> }
}

export interface Session extends EventEmitter {
  readonly client: Client
  readonly snapshotEnabled?: boolean
  /** It is a new object for each transaction. */
  readonly transaction: { readonly isStarting: boolean }
  inTransaction(): boolean
}

/** What a server has said of itself. */
export interface Description {
  readonly type: string
  readonly address: string
  readonly setName: string | null
  readonly hosts: readonly string[]
}

const MAX_DATABASES = 1000
/** The app's own options for its documents must not change the catalog's. */
const PLAIN = { raw: false, promoteValues: true, promoteLongs: true, useBigInt64: false }

export class DatabaseLink implements Link {
  readonly address: string
  readonly login: string
  readonly isIdle = true
  readonly asksAside = true

  constructor(
    private readonly client: Client,
    { setName, hosts, address }: Description,
    private readonly database: string,
    public status: Status,
    private readonly transaction?: Transaction,
  ) {
    this.login = JSON.stringify([client.options?.credentials?.username, database])
    this.address = JSON.stringify([setName ? [setName, hosts.toSorted()] : address, this.login])
  }

  askName(): Promise<string> {
    return Promise.resolve(this.address)
  }

  async askCatalog(known: KnownSchemas): Promise<News> {
    const database = this.client.db(this.database)
    // Like a store's commands, these are not followed, or the runs that wait would depend on them.
    const ask = (command: object) =>
      asStoreCall(() => untraced(() => database.command(command, PLAIN)))
    return { database: this.address, ...(await readCatalog(ask, this.database, known)) }
  }

  askCatalogApart(): undefined {}

  onceClosed(listener: () => void): void {
    this.transaction?.whenClosed.push(listener)
  }
}

export class Transaction {
  readonly links = new Map<string, DatabaseLink>()
  readonly whenClosed: (() => void)[] = []

  constructor(readonly own: Session['transaction']) {}

  close(): void {
    for (const listener of this.whenClosed.splice(0)) listener()
  }
}

const transactions = new WeakMap<Session, Transaction>()

/** The session's latest transaction. One whose end was never sent is closed when it is replaced. */
export function transactionOf(session: Session): Transaction {
  const last = transactions.get(session)
  if (last?.own === session.transaction) return last
  if (last) last.close()
  else session.once('ended', () => transactions.get(session)?.close())
  const transaction = new Transaction(session.transaction)
  transactions.set(session, transaction)
  return transaction
}

const clients = new WeakMap<Client, BoundedMap<DatabaseLink>>()

export function linkOf(client: Client, server: Description, database: string): DatabaseLink {
  let links = clients.get(client)
  if (!links) clients.set(client, (links = new BoundedMap(MAX_DATABASES)))
  let link = links.get(database)
  if (!link) links.set(database, (link = new DatabaseLink(client, server, database, 'idle')))
  return link
}
