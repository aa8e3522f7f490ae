// Runs one kernel call without Python, so that an emulator can. See plugin.py.
// Standard input holds the call as text, and then the memory of its arrays. Standard output gets
// that memory back, and then the result.
#include <iostream>

#include "call.h"

int main() {
  std::string kernel;
  csep::Call call;
  std::size_t bytes, numbers, arrays;
  std::getline(std::cin, kernel);
  std::cin >> call.single >> bytes >> numbers >> arrays;
  std::vector<double> storage(bytes / sizeof(double) + 1);
  char* memory = reinterpret_cast<char*>(storage.data());
  for (std::string name, value; numbers > 0; --numbers) {
    std::cin >> name >> value;
    call.numbers[name] = std::strtod(value.c_str(), nullptr);
  }
  for (std::string name; arrays > 0; --arrays) {
    csep::Array array;
    std::size_t offset;
    int kind;
    std::cin >> name >> offset >> kind >> array.rows >> array.columns >> array.down >> array.across;
    array.data = memory + offset;
    array.kind = static_cast<csep::Array::Kind>(kind);
    call.arrays[name] = array;
  }
  std::cin.ignore();
  std::cin.read(memory, bytes);
  call.interrupted = [] { return false; };
  csep::run_baseline(kernel, call);
  std::cout.write(memory, bytes);
  std::cout.write(reinterpret_cast<const char*>(call.result.data()),
                  call.result.size() * sizeof(double));
}
