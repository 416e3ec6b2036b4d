import type { Deadline } from '../time/deadline.js'

/**
 * What a flight needs to compete with other processes for the right to run the handler. It is a class
 * for the same reason as `RequestContext`.
 */
export class LockRequest {
  constructor(
    /** The remaining store time budget of the request that started the flight. */
    readonly deadline: Deadline,
    /** The span that waiters in other processes can link to before the run has started. */
    readonly span: string | undefined,
    /**
     * Reads the remote tiers again. Resolves to true if they hold an entry that makes the run
     * unnecessary. `isHandover` means that the lock's holder has just stored one.
     */
    readonly recheck: (isHandover: boolean) => Promise<boolean>,
    /** Called if the first attempt finds that another process holds the lock. */
    readonly lost?: () => void,
  ) {}
}
