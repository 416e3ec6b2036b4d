// A real replica set of one member.
import mongodb7 from 'mongodb'
import mongodb6 from 'mongodb6'
import { atEnd, later, shared } from './cleanup.js'
import { describeWith } from './process.js'
import { freePort } from './redis.js'
import { startProgram, temporaryFolder } from './servers.js'
import { until } from './wait.js'

export const DRIVERS = { 6: mongodb6, 7: mongodb7 }

const urlOn = (port, name) => `mongodb://127.0.0.1:${port}/${name}?directConnection=true`

const sharedPort = shared(async () => {
  const port = await freePort()
  const args = ['--dbpath', temporaryFolder(atEnd), '--bind_ip', '127.0.0.1', '--port', `${port}`]
  args.push('--nounixsocket', '--replSet', 'test', '--wiredTigerCacheSizeGB', '0.25')
  for (const one of ['enableTestCommands=1', 'diagnosticDataCollectionEnabled=false'])
    args.push('--setParameter', one)
  await startProgram('mongod', args, /Waiting for connections/, atEnd)
  const client = new mongodb7.MongoClient(urlOn(port, 'admin'))
  const members = [{ _id: 0, host: `127.0.0.1:${port}` }]
  // Waiting for the disk would make each write take milliseconds.
  const replSetInitiate = { _id: 'test', members, writeConcernMajorityJournalDefault: false }
  await client.db().command({ replSetInitiate })
  await until(async () => (await client.db().command({ hello: 1 })).isWritablePrimary, 60_000)
  await client.close()
  return port
})

let databases = 0

export function newClient(url, options, driver = mongodb7) {
  const client = new driver.MongoClient(url, options)
  later(() => client.close())
  return client
}

/** An empty database. `plain` reaches it through a client of its own. */
export async function newMongoDatabase() {
  const [port, name] = [await sharedPort(), `test${++databases}`]
  const url = urlOn(port, name)
  const client = newClient(url)
  const admin = client.db('admin')
  /** Has the server fail the next commands of the client whose `appName` is the database's name. */
  async function failNext(times, data) {
    const set = (mode) =>
      admin.command({ configureFailPoint: 'failCommand', mode, data: { ...data, appName: name } })
    later(() => set('off'))
    await set({ times })
  }
  return { port, name, url, urlOn: (other) => urlOn(other, name), plain: client.db(), failNext }
}

export function describeEachDriver(title, define) {
  for (const [version, driver] of Object.entries(DRIVERS))
    describeWith('mongod')(`${title}, with mongodb ${version}`, function () {
      define.call(this, driver, Number(version))
    })
}
