import { LEASE } from './store.js'

const STORE_TIMEOUT = 250
export const HANDLER_TIMEOUT = 1500
// Timers are whole milliseconds, and a timeout has ten of them. The look-up, the lock and the second
// look are also free if they take under a 25th of the timeout.
const SLACK = 15 + (3 * STORE_TIMEOUT) / 25

/** Knows what happened, and none of the cache's state. It notes the first broken promise. */
export class Judge {
  broken
  /** A fault has come after which a second run is allowed. */
  disturbed = false
  /** How often each check had something to look at. */
  seen = { answers: 0, shared: 0, afterWrite: 0, excused: 0, tracked: 0, atLimit: 0, shed: 0 }
  runs = []
  open = new Map()
  #requests = 0
  #changes = []

  constructor(world, log) {
    Object.assign(this, { world, log })
  }

  break(promise, what) {
    this.broken ??= `Promise ${promise} is broken at ${this.world.time} ms: ${what}`
  }

  began(node, url) {
    const { time } = this.world
    const run = {
      id: this.runs.length,
      node,
      url,
      time,
      moment: this.world.moment(),
      running: true,
    }
    this.log?.(`${node.name} starts run ${run.id} of ${url}`)
    const isRival = (other) =>
      other.running && other.url === url && other.node.version === node.version
    const rival = url.startsWith('/calm/') && this.runs.find(isRival)
    if (rival && !this.disturbed) this.break(2, `runs ${rival.id} and ${run.id} of ${url} overlap`)
    this.runs.push(run)
    if (node.limit) this.#checkLimit(node)
    return run
  }

  /** A run that has passed its timeout may lose its slot, and a value may borrow a handler's. */
  #checkLimit(node) {
    const atWork = this.runs.filter(
      (run) =>
        run.node === node &&
        run.running &&
        run.answeredAt === undefined &&
        this.world.time - run.time < HANDLER_TIMEOUT,
    )
    const values = atWork.filter(({ url }) => url.startsWith('/value/')).length
    const lenders = this.runs.filter(
      (run) => run.node === node && run.url.startsWith('/deep/') && run.running && !run.used,
    )
    const count = atWork.length - (lenders.length > 0 ? values : 0)
    if (count === node.limit) this.seen.atLimit++
    if (count > node.limit) this.break(2, `${node.name} has ${count} runs, past its limit`)
  }

  runIn(body) {
    return this.runs[/^run (\d+)/.exec(body)?.[1]]
  }

  ended(run) {
    run.running = false
  }

  /** An invalidation of one item, or of all, starts. The result is called when it is done. */
  changing(node, item) {
    const change = { node, item, moment: this.world.moment() }
    this.log?.(`${node.name} invalidates ${item ?? 'everything'}`)
    return (confirmed) => {
      this.log?.(`${node.name} has invalidated ${item ?? 'everything'}, confirmed: ${confirmed}`)
      this.#changes.push(Object.assign(change, { confirmed, doneAt: this.world.time }))
    }
  }

  asked(node, url, caller) {
    const item = url.split('/')[2]
    const covers = (change) =>
      (change.confirmed || change.node === node) &&
      (change.item === undefined || (change.item === item && !url.startsWith('/calm/')))
    const request = {
      id: String(++this.#requests),
      node,
      url,
      ...caller,
      at: this.world.time,
      changes: this.#changes.filter(covers),
    }
    this.log?.(`${node.name} gets request ${request.id}: ${url} ${JSON.stringify(caller)}`)
    this.open.set(request.id, request)
    return request
  }

  reached(id, run) {
    const request = this.open.get(id)
    if (request) request.run ??= run
    // Nobody else asks for it, so it has only the store to wait for.
    if (request?.alone) this.waited(request.node, request.at, STORE_TIMEOUT, `request ${id}`)
  }

  /** A process that has just woken takes up to one more lease to reconnect. */
  wrote(node, since) {
    const leases = node.pausedUntil >= 0 && since - node.pausedUntil < 2 * LEASE ? 2 : 1
    this.waited(node, since, STORE_TIMEOUT + leases * LEASE, 'a write')
  }

  waited(node, since, allowed, what) {
    const took = this.world.time - since
    if (took > allowed + SLACK && node.pausedUntil < since)
      this.break(4, `${what} waited ${took} ms`)
  }

  answered(request, response) {
    const { id, url, node } = request
    this.open.delete(id)
    this.log?.(
      `${node.name} answers ${id}: ${response?.status} ${response?.body} ${response?.headers['cache-status'] ?? ''}`,
    )
    if (!response)
      return void (request.left || request.run?.breaks || this.break(4, `request ${id} broke off`))
    if (response.status === 503 && node.limit && !request.alone) {
      // Its flight may have held the fleet's lock, and kept other processes waiting in vain.
      this.disturbed = true
      return void this.seen.shed++
    }
    const run = this.runIn(response.body)
    if (!run) return this.break(4, `request ${id} got ${response.status} from no run`)
    this.seen.answers++
    if (run !== request.run) this.seen.shared++

    const { user, language } = run.madeFor
    const isPersonal = /^\/(?:page|me)\//.test(url)
    const isForOther =
      (isPersonal && user !== request.user) ||
      (url.startsWith('/page/') && language !== request.language)
    if (run.url !== url || isForOther || (run.onlyFor ?? id) !== id)
      this.break(1, `request ${id} got run ${run.id}, which was made for another`)

    if (run.node.version !== node.version)
      this.break(5, `request ${id} got run ${run.id}, which another version made`)

    const hasHeaders = Object.entries(run.headers).every(
      // The front mount splits entries by `Origin`, and says so.
      ([name, value]) => response.headers[name] === (name === 'vary' ? `${value}, Origin` : value),
    )
    if (response.status !== run.status || response.body !== run.body || !hasHeaders || run.breaks)
      this.break(5, `request ${id} did not get what run ${run.id} gave`)

    if (request.changes.length > 0) this.seen.afterWrite++
    if (run.used && request.changes.length > 0) this.seen.tracked++
    const readAt = Math.min(run.moment, run.used?.moment ?? Infinity)
    for (const change of request.changes.filter(({ moment }) => readAt < moment)) {
      // The documented window of a process that is cut off.
      const stoodIn = /stale-if-error|handler-timeout|too-many-runs/.test(
        response.headers['cache-status'] ?? '',
      )
      const isInWindow = request.at - change.doneAt <= (node.offlineTtl ?? LEASE)
      if (node.troubled && change.node !== node && (stoodIn || isInWindow)) this.seen.excused++
      else
        this.break(
          3,
          `request ${id} got run ${run.id}, from before the invalidation that ended at ${change.doneAt} ms`,
        )
    }
  }
}
