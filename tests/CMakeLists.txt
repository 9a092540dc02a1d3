pkg_check_modules(CMOCKA REQUIRED IMPORTED_TARGET cmocka)

# Each tests/unit/test_*.c is one cmocka program.
file(GLOB units CONFIGURE_DEPENDS unit/test_*.c)
foreach(source ${units})
  get_filename_component(name ${source} NAME_WE)
  add_executable(${name} ${source})
  target_link_libraries(${name} tierblk_core PkgConfig::CMOCKA)
  add_test(NAME ${name} COMMAND ${name})
endforeach()

add_executable(store-driver tools/store_driver.c)
target_link_libraries(store-driver tierblk_core)

add_subdirectory(fuzz)

file(GLOB simulator CONFIGURE_DEPENDS sim/*.c)
add_executable(tierblk-sim ${simulator})
target_link_libraries(tierblk-sim tierblk_core)
