import { statSync } from 'node:fs'

const afterTest = []
const afterAll = []

/** Runs `task` when the current test ends, the latest first. */
export const later = (task) => void afterTest.push(task)

/** The same, when all tests have ended. In a parallel run, that is after each file. */
export const atEnd = (task) => void afterAll.push(task)

/** Makes something once for each name, and keeps it until `atEnd`. */
export function shared(make) {
  const made = new Map()
  return (name) => {
    if (made.size === 0) atEnd(() => made.clear())
    if (!made.has(name)) made.set(name, make(name))
    return made.get(name)
  }
}

const runAll = (tasks) => async () => {
  for (const task of tasks.splice(0).reverse()) await task()
  // Node's `realpathSync` stops following links if the last file that anyone examined was a socket,
  // as after removing a server's folder. The next test file would then import a linked package by
  // the wrong path, and get a broken copy of it.
  statSync('.')
}

export const mochaHooks = { afterEach: runAll(afterTest), afterAll: runAll(afterAll) }
